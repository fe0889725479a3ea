import net from 'node:net';
import { closed } from '../http/secure.js';
import { PARAMS, STDIN } from './fastcgi-records.js';

function readPairs(bytes) {
  const pairs = {};
  let at = 0;
  const take = (count) => {
    at += count;
    return bytes.subarray(at - count, at);
  };
  const length = () => (bytes[at] < 128 ? take(1)[0] : take(4).readUInt32BE() - 2 ** 31);
  while (at < bytes.length) {
    const [name, value] = [length(), length()].map((count) => take(count).toString('latin1'));
    pairs[name] = value;
  }
  return pairs;
}

/** A server that calls `answer(socket, call)` once it has a whole request. A character of `call.params` is a byte. */
export function fastCgiServer(answer) {
  const calls = [];
  const server = net.createServer({ noDelay: true }, (socket) => {
    const streams = { [PARAMS]: [], [STDIN]: [] };
    const call = { gone: closed(socket.on('error', () => {})) };
    calls.push(call);
    let rest = Buffer.alloc(0);
    socket.on('data', (chunk) => {
      rest = Buffer.concat([rest, chunk]);
      while (rest.length >= 8 && rest.length >= 8 + rest.readUInt16BE(4) + rest[6]) {
        const [type, length] = [rest[1], rest.readUInt16BE(4)];
        streams[type]?.push(rest.subarray(8, 8 + length));
        rest = rest.subarray(8 + length + rest[6]);
        if (type !== STDIN || length > 0) continue;
        call.params = readPairs(Buffer.concat(streams[PARAMS]));
        call.input = Buffer.concat(streams[STDIN]);
        answer(socket, call);
      }
    });
  });
  return { calls, server };
}
