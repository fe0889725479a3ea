# At the root of the repository: docker build -f etc/Dockerfile -t ozoned .
FROM node:26-slim AS build
WORKDIR /opt/ozoned
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts
COPY tsconfig.json ./
COPY scripts/build scripts/build
COPY src src
COPY extensions extensions
RUN npm run build && npm prune --omit=dev --ignore-scripts

FROM node:26-slim
RUN apt-get update && apt-get install -y --no-install-recommends tini && rm -rf /var/lib/apt/lists/*
WORKDIR /opt/ozoned
COPY --from=build /opt/ozoned/package.json ./
COPY --from=build /opt/ozoned/node_modules node_modules
COPY --from=build /opt/ozoned/dist dist
# "ozoned init" copies from these, and "init --extension" packs them.
COPY README.md LICENSE ./
COPY etc etc
COPY etc/www /srv/www
RUN ln -s /opt/ozoned/dist/src/cli/main.js /usr/local/bin/ozoned

# The image's account "node", by number so that Kubernetes can tell that it is not root.
USER 1000:1000
WORKDIR /srv
EXPOSE 8080
# tini passes signals on, and reaps the processes that CGI scripts leave behind.
ENTRYPOINT ["tini", "--", "ozoned"]
CMD ["/srv/www", "--host", "0.0.0.0"]
