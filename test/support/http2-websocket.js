import { once } from 'node:events';
import WebSocket from 'ws';

/** Opens the stream of an extended CONNECT (RFC 8441), once the server has said that it takes them. */
export async function connectStream(client, path, headers) {
  if (!client.remoteSettings?.enableConnectProtocol) await once(client, 'remoteSettings');
  const fields = { ':method': 'CONNECT', ':protocol': 'websocket', ':scheme': 'https', ':path': path };
  return client.request({ ...fields, 'sec-websocket-version': '13', ...headers }).on('error', () => {});
}

/** A `ws` client on a stream of an HTTP/2 session. Rejects with the status of a refusal, or if there is no response. */
export async function webSocketOverHttp2(client, path, given) {
  const stream = await connectStream(client, path, given);
  const headers = await new Promise((resolve, reject) => {
    // On Node 20, a test that went on within the callback for this stream's end could not reset another.
    stream.on('response', resolve).on('close', () => setImmediate(reject, new Error('no response')));
  });
  if (headers[':status'] !== 200) throw new Error(`refused with ${headers[':status']}`);
  // `ws` has no public way to take over an open stream.
  const socket = Object.assign(new WebSocket(null, undefined, { closeTimeout: 30_000 }), { _isServer: false });
  socket.setSocket(stream, Buffer.alloc(0), { maxPayload: 2 ** 27, allowSynchronousEvents: true });
  const closed = new Promise((resolve) => socket.on('error', () => {}).on('close', resolve));
  async function say(text) {
    socket.send(text);
    return String((await once(socket, 'message'))[0]);
  }
  return { socket, stream, headers, closed, say };
}
