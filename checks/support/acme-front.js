// A front for Pebble that brings in the faults of real authorities.
import { once } from 'node:events';
import fs from 'node:fs';
import https from 'node:https';

/** In place of a response: the connection is closed. */
export const HANG_UP = Symbol('no response');

export const problem = (status, type, headers) => ({
  status,
  headers,
  body: JSON.stringify({ type: `urn:ietf:params:acme:error:${type}`, detail: 'a fault of the front' }),
});

/**
 * Answers each request with `fault(kind, forward, request)`. `kind` is the path's first segment, and `forward()` gets
 * Pebble's `{ status, headers, body }`. Pebble builds its URLs from the Host header, so they all lead back here.
 */
export async function startFront(pebble, fault) {
  const cert = fs.readFileSync(pebble.ca);
  const key = fs.readFileSync(pebble.ca.replace(/crt$/, 'key'));
  const server = https.createServer({ cert, key }, async (request, response) => {
    async function forward() {
      const { url, method, headers } = request;
      const outgoing = https.request(new URL(url, pebble.directory), { method, headers, ca: cert, agent: false });
      const [incoming] = await once(outgoing.end(Buffer.concat(await request.toArray())), 'response');
      const { 'content-length': _, ...rest } = incoming.headers;
      return { status: incoming.statusCode, headers: rest, body: String(Buffer.concat(await incoming.toArray())) };
    }
    const answer = await Promise.resolve(fault(request.url.split('/')[1], forward, request)).catch(() => HANG_UP);
    if (answer === HANG_UP) response.destroy();
    else response.writeHead(answer.status, answer.headers).end(answer.body);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    attributes: pebble.attributes.replace(pebble.directory, `https://127.0.0.1:${server.address().port}/dir`),
    stop: () => server.close().closeAllConnections(),
  };
}
