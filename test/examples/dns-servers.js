import dgram from 'node:dgram';
import { once } from 'node:events';
import tls from 'node:tls';
import packet from 'dns-packet';
import { onTestFinished } from 'vitest';
import { listen } from '../support/client.js';

export const RCODE = { SERVFAIL: 2, NXDOMAIN: 3 };

/** A resolver on loopback. A name in `zone` has its records' data by type, an error code, or `null` for no answer. */
export async function resolver(zone = {}) {
  const socket = dgram.createSocket('udp4');
  const asked = [];
  socket.on('message', (bytes, client) => {
    const { id, questions } = packet.decode(bytes);
    const [{ name, type }] = questions;
    asked.push(name);
    const { [name]: entry = RCODE.NXDOMAIN } = zone;
    if (entry === null) return;
    const flags = packet.RECURSION_AVAILABLE | (typeof entry === 'number' ? entry : 0);
    const answers = (entry[type] ?? []).map((data) => ({ name, type, data }));
    socket.send(packet.encode({ type: 'response', id, flags, questions, answers }), client.port, client.address);
  });
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  onTestFinished(() => socket.close());
  return { address: `127.0.0.1:${socket.address().port}`, asked };
}

/** A DNS-over-TLS server on loopback. `manners` has, by the name asked for, what it does instead of answering well. */
export async function tlsResolver(certificate, manners = {}) {
  const seen = { connections: 0, open: 0, asked: [] };
  const server = tls.createServer(certificate, (socket) => {
    socket.on('error', () => {});
    socket.once('data', (bytes) => {
      const { id, questions } = packet.streamDecode(bytes);
      const [{ name }] = questions;
      seen.asked.push(name);
      const answer = (changes) => packet.streamEncode({ type: 'response', id, questions, ...changes });
      if (manners[name]) manners[name](socket, answer, id);
      else socket.write(answer());
    });
  });
  server.on('connection', (socket) => {
    seen.connections += 1;
    seen.open += 1;
    socket.on('close', () => (seen.open -= 1));
  });
  return Object.assign(seen, { server, port: await listen(server) });
}
