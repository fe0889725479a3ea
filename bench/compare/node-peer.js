// The peers that run on Node.js: node node-peer.js bare|sirv|fastify FOLDER PORT
import fs from 'node:fs';
import http from 'node:http';
import path from 'node:path';

const [kind, folder, port] = process.argv.slice(2);
const host = '127.0.0.1';

const PEERS = {
  /** No routing, no validators and no look at the disk after the first: the ceiling of Node's transport. */
  bare() {
    const bodies = new Map();
    const answer = ({ url }, res) => {
      if (!bodies.has(url)) bodies.set(url, fs.readFileSync(path.join(folder, path.resolve('/', url))));
      const body = bodies.get(url);
      res.writeHead(200, { 'content-type': 'text/plain', 'content-length': body.length }).end(body);
    };
    http.createServer(answer).listen(Number(port), host);
  },
  async sirv() {
    const { default: sirv } = await import('sirv');
    http.createServer(sirv(folder, { etag: true })).listen(Number(port), host);
  },
  async fastify() {
    const { default: fastify } = await import('fastify');
    await fastify()
      .register(import('@fastify/static'), { root: folder })
      .listen({ port: Number(port), host });
  },
};

await PEERS[kind]();
