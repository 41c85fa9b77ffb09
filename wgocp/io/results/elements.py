"""Any UFL element of Basix's, as the plain values that JSON holds."""

from typing import Any

import basix
import basix.ufl
import numpy as np


def described(element: Any) -> dict[str, Any]:
    """Return what `element_of` needs."""
    if element.is_mixed:
        return {"mixed": [described(each) for each in element.sub_elements]}
    if element.sub_elements:
        shape = list(element.reference_value_shape)
        return {
            "block": described(element.sub_elements[0]),
            "shape": shape,
            "symmetric": element.is_symmetric,
        }
    if element.is_real:
        return {"family": "real"}
    if element.is_quadrature:
        points, weights = element.custom_quadrature()
        return {"family": "quadrature", "points": points.tolist(), "weights": weights.tolist()}
    own = element.basix_element
    common = {"family": own.family.name, "degree": own.degree, "discontinuous": own.discontinuous}
    if own.family != basix.ElementFamily.custom:
        variants = [own.lagrange_variant.name, own.dpc_variant.name]
        return common | {"variants": variants, "dof_ordering": list(own.dof_ordering)}
    return common | {
        "shape": list(own.value_shape),
        "span": own.wcoeffs.tolist(),
        "points": [[_array(each) for each in entities] for entities in own.x],
        "functionals": [[_array(each) for each in entities] for entities in own.M],
        "derivatives": own.interpolation_nderivs,
        "map": own.map_type.name,
        "space": own.sobolev_space.name,
        "subdegree": own.embedded_subdegree,
        "polyset": own.polyset_type.name,
    }


def element_of(given: dict[str, Any], cell: basix.CellType) -> Any:
    """Return the element of a description."""
    if "mixed" in given:
        return basix.ufl.mixed_element([element_of(each, cell) for each in given["mixed"]])
    if "block" in given:
        scalar = element_of(given["block"], cell)
        return basix.ufl.blocked_element(scalar, tuple(given["shape"]), given["symmetric"] or None)
    match given["family"]:
        case "real":
            return basix.ufl.real_element(cell, ())
        case "quadrature":
            points, weights = (np.array(given[key], float) for key in ("points", "weights"))
            return basix.ufl.quadrature_element(cell, points=points, weights=weights)
        case "custom":
            tables = (
                [
                    [np.reshape(np.array(values, float), shape) for shape, values in entities]
                    for entities in given[key]
                ]
                for key in ("points", "functionals")
            )
            return basix.ufl.custom_element(
                cell,
                given["shape"],
                np.array(given["span"], float),
                next(tables),
                next(tables),
                given["derivatives"],
                basix.MapType[given["map"]],
                basix.SobolevSpace[given["space"]],
                given["discontinuous"],
                given["subdegree"],
                given["degree"],
                basix.PolysetType[given["polyset"]],
            )
    return basix.ufl.element(
        basix.ElementFamily[given["family"]],
        cell,
        given["degree"],
        basix.LagrangeVariant[given["variants"][0]],
        basix.DPCVariant[given["variants"][1]],
        given["discontinuous"],
        dof_ordering=given["dof_ordering"] or None,
    )


def _array(array: Any) -> list[Any]:
    return [list(array.shape), array.ravel().tolist()]
