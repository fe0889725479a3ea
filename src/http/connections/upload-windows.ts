/**
 * HTTP/2 flow control for request bodies.
 *
 * A client may send one window of a body for each round trip, and the server must hold all of it if nobody reads. The
 * default of 64 KiB is slow over a distance, and a large window on a hundred streams would take hundreds of megabytes. So
 * the window is large only while a few uploads are open. A client that ignores its shrinking loses the stream.
 */
import { constants, type IncomingHttpHeaders, type ServerHttp2Session, type ServerHttp2Stream } from 'node:http2';
import { settingUpdater } from './http2-setting.js';

const SMALL_WINDOW = 65_535;
const CONNECTION_WINDOW = 8 * 1024 * 1024;
const MAX_UNREAD_BYTES = 24 * 1024 * 1024;

/** The window of each stream. A few uploads share the connection's. */
function windowFor(uploads: number): number {
  if (uploads > 4) return SMALL_WINDOW;
  return CONNECTION_WINDOW / (uploads > 2 ? 4 : 2);
}

export function manageUploadWindows(session: ServerHttp2Session): void {
  const uploads = new Set<ServerHttp2Stream>();
  const resize = settingUpdater(session, 'initialWindowSize', SMALL_WINDOW, () => windowFor(uploads.size));

  session.on('stream', (stream: ServerHttp2Stream, headers: IncomingHttpHeaders) => {
    if (stream.endAfterHeaders || Number(headers['content-length']) <= SMALL_WINDOW) return;
    if (uploads.add(stream).size === 1) session.setLocalWindowSize(CONNECTION_WINDOW);
    stream.once('close', () => {
      uploads.delete(stream);
      resize();
    });
    // No event tells of data that arrives on a stream which nobody reads.
    const push = stream.push.bind(stream);
    stream.push = (chunk, encoding) => {
      const wantsMore = push(chunk, encoding);
      if (stream.readableLength > 2 * SMALL_WINDOW && unreadBytes(uploads) > MAX_UNREAD_BYTES) {
        stream.close(constants.NGHTTP2_ENHANCE_YOUR_CALM);
        stream.destroy();
      }
      return wantsMore;
    };
    resize();
  });
}

function unreadBytes(streams: ReadonlySet<ServerHttp2Stream>): number {
  let sum = 0;
  for (const { readableLength } of streams) sum += readableLength;
  return sum;
}
