/**
 * HTTP/2 flow control for request bodies.
 *
 * A client may send one window of a body for each round trip, and the server must hold all of it if nobody reads. A small
 * window is slow over a distance, and a large one on a hundred streams would take hundreds of megabytes. So the window is
 * large only while a few uploads are open. A client that ignores its shrinking loses the stream.
 *
 * Firefox ignores such changes for its WebSockets. Once one has used up its old window, it would wait for an update that
 * the server does not think due. So a WebSocket that sends much makes the window small until the uploads have ended.
 */
import { constants, type IncomingHttpHeaders, type ServerHttp2Session, type ServerHttp2Stream } from 'node:http2';
import { settingUpdater } from './http2-setting.js';

const DEFAULT_WINDOW = 64 * 1024;
/** A hundred of these stay below the limit on unread bytes. */
export const SMALL_WINDOW = 192 * 1024;
const CONNECTION_WINDOW = 8 * 1024 * 1024;
const MAX_UNREAD_BYTES = 24 * 1024 * 1024;
/** Uploads that follow each other within this time, as gRPC calls do, cause no change of window. */
const PAUSE_MS = 1000;
/** A client has at least half of its window left at any time, unless the server has stopped reading. */
const MAX_WEBSOCKET_BYTES = SMALL_WINDOW / 4;

/** The window of each stream. A few uploads share the connection's. */
function windowFor(uploads: number): number {
  if (uploads > 4) return SMALL_WINDOW;
  return CONNECTION_WINDOW / (uploads > 2 ? 4 : 2);
}

export function manageUploadWindows(session: ServerHttp2Session): void {
  const receiving = new Set<ServerHttp2Stream>();
  let uploads = 0;
  /** What WebSockets have received during this series of uploads. `undefined` between two series. */
  let webSocketBytes: number | undefined;
  let pause: NodeJS.Timeout | undefined;
  const resize = settingUpdater(session, 'initialWindowSize', SMALL_WINDOW, () =>
    webSocketBytes !== undefined && webSocketBytes <= MAX_WEBSOCKET_BYTES ? windowFor(uploads) : SMALL_WINDOW,
  );

  function endSeries(): void {
    if (uploads === 0) webSocketBytes = undefined;
    resize();
  }

  function countUpload(change: number): void {
    uploads += change;
    webSocketBytes ??= 0;
    if (uploads === 0) pause = pause?.refresh() ?? setTimeout(endSeries, PAUSE_MS).unref();
    resize();
  }

  session.on('stream', (stream: ServerHttp2Stream, headers: IncomingHttpHeaders) => {
    const isWebSocket = headers[':method'] === 'CONNECT';
    if (stream.endAfterHeaders || (!isWebSocket && Number(headers['content-length']) < DEFAULT_WINDOW)) return;
    if (receiving.add(stream).size === 1) session.setLocalWindowSize(CONNECTION_WINDOW);
    if (!isWebSocket) countUpload(1);
    stream.once('close', () => {
      receiving.delete(stream);
      if (!isWebSocket) countUpload(-1);
    });
    // No event tells of data that arrives on a stream which nobody reads.
    const push = stream.push.bind(stream);
    stream.push = (chunk, encoding) => {
      const wantsMore = push(chunk, encoding);
      // Node goes on using the stream after it has pushed the end, and throws if that has destroyed it.
      if (chunk === null) return wantsMore;
      if (isWebSocket && webSocketBytes !== undefined) {
        webSocketBytes += chunk.length;
        resize();
      }
      if (stream.readableLength > SMALL_WINDOW + 2 * DEFAULT_WINDOW && unreadBytes(receiving) > MAX_UNREAD_BYTES) {
        stream.close(constants.NGHTTP2_ENHANCE_YOUR_CALM);
        stream.destroy();
      }
      return wantsMore;
    };
  });
}

function unreadBytes(streams: ReadonlySet<ServerHttp2Stream>): number {
  let sum = 0;
  for (const { readableLength } of streams) sum += readableLength;
  return sum;
}
