// The peers that run on Node.js: node node-peer.js KIND '{ folder, port, tls?, upstream? }'
import fs from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import path from 'node:path';

const kind = process.argv[2];
const { folder, port, tls, upstream } = JSON.parse(process.argv[3]);
const host = '127.0.0.1';

/** The ceiling of Node's transport: no routing and no validators. `find(url, send)` supplies the body. */
function serveBare(find) {
  const keys = tls && { key: fs.readFileSync('key'), cert: fs.readFileSync('crt') };
  const head = (body) => ({ 'content-type': 'text/plain', 'content-length': body.length });
  const onRequest = ({ url, headers }, res) => find(url, (body) => res.writeHead(200, head(body)).end(body), headers);
  function onStream(stream, headers) {
    const send = (body) => {
      if (stream.destroyed) return;
      stream.respond(head(body));
      stream.end(body);
    };
    stream.on('error', () => {});
    find(headers[':path'], send, headers);
  }
  if (tls === 'h2') http2.createSecureServer(keys).on('stream', onStream).listen(port, host);
  else (tls ? https.createServer(keys, onRequest) : http.createServer(onRequest)).listen(port, host);
}

const fileOf = (url) => path.join(folder, path.resolve('/', url));

const PEERS = {
  /** Looks at the disk only once for each file. */
  bare() {
    const bodies = new Map();
    serveBare((url, send) => {
      if (!bodies.has(url)) bodies.set(url, fs.readFileSync(fileOf(url)));
      send(bodies.get(url));
    });
  },
  /** Opens, checks and reads the file for each request, on the serving thread. */
  disk() {
    serveBare((url, send) => {
      const descriptor = fs.openSync(fileOf(url));
      const body = Buffer.allocUnsafe(fs.fstatSync(descriptor).size);
      if (fs.readlinkSync(`/proc/self/fd/${descriptor}`) === fileOf(url)) fs.readSync(descriptor, body);
      fs.closeSync(descriptor);
      send(body);
    });
  },
  async proxy() {
    const pool = new (await import('undici')).Pool(`http://${host}:${upstream}`);
    serveBare((url, send, given) => {
      const chunks = [];
      const headers = Object.entries(given).flatMap((field) => (field[0].startsWith(':') ? [] : field));
      pool.dispatch(
        { path: url, method: 'GET', headers },
        {
          onRequestStart() {},
          onResponseStart() {},
          onResponseData: (_, chunk) => chunks.push(chunk),
          onResponseEnd: () => send(Buffer.concat(chunks)),
          onResponseError: (_, error) => {
            throw error;
          },
        },
      );
    });
  },
  async sirv() {
    const { default: sirv } = await import('sirv');
    http.createServer(sirv(folder, { etag: true })).listen(port, host);
  },
  async fastify() {
    const { default: fastify } = await import('fastify');
    await fastify().register(import('@fastify/static'), { root: folder }).listen({ port, host });
  },
};

await PEERS[kind]();
