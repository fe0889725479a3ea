import { randomInt } from 'node:crypto';
import { addAbortSignal } from 'node:stream';
import { type ConnectionOptions, connect } from 'node:tls';
import { decode, RECURSION_DESIRED, streamEncode } from 'dns-packet';

/** Whether a server has a valid certificate and answers a DNS query in time. "No such domain" is an answer too. */
export async function answersOverTls(server: ConnectionOptions, domain: string, seconds: number): Promise<boolean> {
  const id = randomInt(2 ** 16);
  const query = streamEncode({ type: 'query', id, flags: RECURSION_DESIRED, questions: [{ type: 'A', name: domain }] });
  const socket = addAbortSignal(AbortSignal.timeout(Math.ceil(seconds * 1000)), connect(server));
  socket.once('secureConnect', () => socket.write(query));
  try {
    const answer = decode(await readMessage(socket));
    return answer.type === 'response' && answer.id === id;
  } catch {
    return false;
  } finally {
    socket.destroy();
  }
}

/** On a stream, a message follows two bytes that give its length. */
async function readMessage(stream: AsyncIterable<Buffer>): Promise<Buffer> {
  let bytes = Buffer.alloc(0);
  for await (const chunk of stream) {
    bytes = Buffer.concat([bytes, chunk]);
    const end = bytes.length < 2 ? Number.POSITIVE_INFINITY : 2 + bytes.readUInt16BE();
    if (bytes.length >= end) return bytes.subarray(2, end);
  }
  throw new Error('the connection ended before the message did');
}
