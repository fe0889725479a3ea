// HTTP/3 requests with gtlsclient, from Debian's ngtcp2-client.
import dgram from 'node:dgram';
import { once } from 'node:events';
import fs from 'node:fs';
import { root, run } from '../../bench/harness.js';

/** Returns the body of the response, or `undefined` if there is none. */
export async function overQuic(port, url, ...flags) {
  const folder = fs.mkdtempSync(`${root}/download-`);
  const common = ['--quiet', '--exit-on-all-streams-close', `--download=${folder}`];
  await run('gtlsclient', [...common, ...flags, '127.0.0.1', String(port), url], { timeout: 120_000 });
  const [name] = fs.readdirSync(folder);
  return name && fs.readFileSync(`${folder}/${name}`);
}

/** What the client prints about one request: the handshake, the headers, and how the stream ended. */
export async function traceQuic(port, url) {
  const command = 'exec gtlsclient --exit-on-all-streams-close --no-http-dump "$@" 2>&1';
  return run('sh', ['-c', command, 'sh', '127.0.0.1', String(port), url]);
}

async function udpSocket(address) {
  const socket = dgram.createSocket('udp4').unref();
  await once(socket.bind(0, address), 'listening');
  return socket;
}

/**
 * Opens a port that leads to `port` from 127.0.0.2. Once `forges(count)` holds for the number of datagrams so far, they come
 * from 127.0.0.3, which hears no reply, as if the client had forged that address.
 */
export async function udpRelay(port, forges = () => false) {
  const [entry, real, forged] = await Promise.all(['127.0.0.1', '127.0.0.2', '127.0.0.3'].map(udpSocket));
  let client;
  let count = 0;
  entry.on('message', (datagram, from) => {
    client = from;
    (forges(count++) ? forged : real).send(datagram, port, '127.0.0.1');
  });
  real.on('message', (datagram) => entry.send(datagram, client.port, client.address));
  return entry.address().port;
}
