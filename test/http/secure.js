import { once } from 'node:events';
import http2 from 'node:http2';
import { setImmediate as yieldTurn } from 'node:timers/promises';
import tls from 'node:tls';
import { onTestFinished } from 'vitest';
import { certificateFiles, ssl } from '../support/certificates.js';
import { site } from '../support/site.js';

/** A site with a plain `port` and a `secure` one. */
export async function secureSite({ server = '', files, ...parts }) {
  const made = await site({
    ...parts,
    server: `<port protocol="HTTPS">127.0.0.1:0</port>${ssl('main.test')}${server}`,
    files: { ...(await certificateFiles('main.test')), ...files },
  });
  const [port, secure] = (await made.server.listen()).map((url) => Number(new URL(url).port));
  return { ...made, port, secure };
}

export async function handshake(port, options) {
  const socket = tls.connect({ host: '127.0.0.1', port, rejectUnauthorized: false, ...options });
  onTestFinished(() => socket.destroy());
  await once(socket, 'secureConnect');
  return socket.on('error', () => {});
}

export function session(port, options) {
  const client = http2
    .connect(`https://127.0.0.1:${port}`, { rejectUnauthorized: false, ...options })
    .on('error', () => {});
  // Node 20 may loop for ever if this happens within the callback for a stream's end.
  onTestFinished(() => yieldTurn().then(() => client.destroy()));
  return client;
}

export async function ask(client, path, headers, body) {
  const stream = client.request({ ':path': path, ...headers });
  if (body !== undefined) stream.end(body);
  const [received] = await once(stream, 'response');
  const bytes = Buffer.concat(await stream.toArray());
  return { status: received[':status'], headers: received, body: String(bytes), bytes };
}

export const closed = (emitter) => new Promise((done) => emitter.on('close', done));
