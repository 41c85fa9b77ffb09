# From the top of the checkout:  docker build -f docker/Dockerfile -t wgocp .
FROM dolfinx/dolfinx:v0.11.0

COPY . /opt/wgocp

# `pip` is that of the image's environment, /dolfinx-env. DOLFINx and Gmsh are found through the
# image's PYTHONPATH, which stays as it is, and so do the NumPy and mpi4py that they were built on.
RUN pip install --no-cache-dir /opt/wgocp $(pip list --format=freeze | grep -E '^(numpy|mpi4py)==') \
    && rm -rf /opt/wgocp/build /opt/wgocp/wgocp /opt/wgocp/wgocp.egg-info \
    && chmod -R a+rX /opt/wgocp \
    && chmod a+x /opt/wgocp/docker/wgocp-demos \
    && ln -s /opt/wgocp/docker/wgocp-demos /usr/local/bin/ \
    && install -d -m 1777 /data

# Caches go to a home that any `--user` can write to.
ENV HOME=/tmp OMP_NUM_THREADS=1
USER 1000:1000
WORKDIR /data
CMD ["wgocp", "--help"]
