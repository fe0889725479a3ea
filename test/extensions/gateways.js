import { once } from 'node:events';
import http2 from 'node:http2';
import { setTimeout as sleep } from 'node:timers/promises';
import { session } from '../http/secure.js';
import { connect } from '../support/client.js';
import { ozoned } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { configuration, site } from '../support/site.js';

/** Far more than all the buffers between a writer and a reader can hold. */
export const FLOOD_BYTES = 128 * 1024 * 1024;

/**
 * Clients by HTTP version, for a `secureSite`. Each asks for a target and resolves once the body has begun, to
 * `leave()` and to `whole`, which tells in the end whether the response looked complete.
 */
export const CLIENTS = {
  '1.0': ({ port }, target, headers) => rawClient(port, `GET ${target} HTTP/1.0`, headers),
  1.1: ({ port }, target, headers) => rawClient(port, `GET ${target} HTTP/1.1`, headers),
  async 2({ secure }, target, headers) {
    const stream = session(secure).request({ ':path': target, ...headers });
    const whole = new Promise((done) => stream.on('error', () => {}).on('close', () => done(stream.rstCode === 0)));
    await once(stream, 'data');
    return { whole, leave: () => stream.close(http2.constants.NGHTTP2_CANCEL) };
  },
};

async function rawClient(port, line, headers) {
  const peer = await connect(port);
  const fields = Object.entries({ host: 'a.test', connection: 'close', ...headers }).map((pair) => pair.join(': '));
  peer.socket.write([line, ...fields, '', ''].join('\r\n'));
  while (!/\r\n\r\n./s.test(peer.received)) await once(peer.socket, 'data');
  const whole = peer.closed.then((text) => {
    const bodyStart = text.indexOf('\r\n\r\n') + 4;
    const head = text.slice(0, bodyStart);
    if (/transfer-encoding: chunked/i.test(head)) return text.endsWith('\r\n0\r\n\r\n');
    const length = /content-length: (\d+)/i.exec(head)?.[1];
    return length ? text.length - bodyStart === Number(length) : !peer.socket.errored;
  });
  return { whole, leave: () => peer.socket.destroy() };
}

/** Writes `FLOOD_BYTES` as fast as they are taken, and ends. Returns a function that tells how far it has come. */
export function flood(stream, wrap = (bytes) => bytes) {
  const piece = wrap(Buffer.alloc(32 * 1024));
  let written = 0;
  const write = () => {
    while (written < FLOOD_BYTES) {
      written += 32 * 1024;
      if (!stream.write(piece)) return;
    }
    stream.off('drain', write).end();
  };
  stream.on('drain', write);
  write();
  return () => written;
}

/** The value at which a count comes to rest. No event says that a writer is being held. */
export async function atRest(count) {
  for (let before = 0; ; await sleep(150)) {
    const now = count();
    if (now > 0 && now === before) return now;
    before = now;
  }
}

export async function byteCount(stream) {
  let count = 0;
  for await (const chunk of stream) count += chunk.length;
  return count;
}

/** What a terminal shows of each entry of a site's `logs`, if that is one line. One with a stack stays an object. */
export const logLines = (logs) => logs.map((entry) => (entry.err || entry.msg.includes('\n') ? entry : entry.msg));

/** Runs `ozoned explain`. */
export async function explain(url, { files, ...parts }) {
  const root = tempTree({ ...files, 'a.conf': configuration(parts) });
  return { root, ...(await ozoned(['explain', '-c', 'a.conf', url], root)) };
}

/** The status of a request to a user's site whose file holds `rules`, and what is logged. */
export async function inUserFile(extension, rules) {
  const { get, logs } = await site({
    loads: [extension, 'userconf'],
    host: '<userconf regexp="~ann/(.*)" conf="@ROOT@/ann/.ocsigen" prefix="~ann" url="\\1" localpath="@ROOT@/ann/www"/>',
    files: { 'ann/.ocsigen': rules, 'ann/www/': '' },
  });
  return { status: (await get('/~ann/a')).status, log: JSON.stringify(logs) };
}
