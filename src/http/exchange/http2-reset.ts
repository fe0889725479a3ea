import type { ServerHttp2Session, ServerHttp2Stream } from 'node:http2';

/**
 * Destroys a stream or a session, once nghttp2's callbacks have returned. Within the one for a stream that the client has
 * reset, resetting another makes Node 20 write empty frames until its memory is gone.
 */
export function destroyLater(target: ServerHttp2Stream | ServerHttp2Session, error?: Error): void {
  setImmediate(() => target.destroy(error));
}
