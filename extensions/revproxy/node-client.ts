/** HTTP/1.1 through Node's own client: for bodies, `Expect` and upgrades, which undici handles only in part, and for pinned connections. */
import http, { type ClientRequest, type IncomingMessage } from 'node:http';
import https from 'node:https';
import { isIP, type Socket } from 'node:net';
import type { Headers, Reply } from 'ozoned';
import { endToEnd, passEarlyHints, responseHeaders, upstreamTrailers } from './headers.js';
import {
  bodyError,
  type Client,
  type ConnectOptions,
  MAX_HEAD_BYTES,
  type Outgoing,
  timeoutError,
  UpstreamError,
} from './outgoing.js';
import { tunnelResponse } from './tunnel.js';

/** Less than the five seconds for which Node and Apache keep a connection, so that few requests meet a stale one. */
const IDLE_MS = 4000;
/** A pinned connection is kept for longer, because its login ends with it. */
const PINNED_IDLE_MS = 60_000;
/** An upstream that does not know `Expect` waits for the body, which is then sent all the same. */
const CONTINUE_MS = 1000;

export class NodeClient implements Client {
  readonly #options: ConnectOptions;
  readonly #plain: http.Agent;
  readonly #secure: https.Agent;

  constructor(options: ConnectOptions) {
    this.#options = options;
    const pool = options.pinned ? { timeout: PINNED_IDLE_MS, maxSockets: 1 } : { timeout: IDLE_MS };
    this.#plain = new http.Agent({ keepAlive: true, ...pool });
    this.#secure = new https.Agent({ keepAlive: true, ...pool });
  }

  send(outgoing: Outgoing): Promise<Reply> {
    return new Promise((resolve, reject) => relay(this.#open(outgoing), outgoing, this.#options, resolve, reject));
  }

  close(): void {
    for (const agent of [this.#plain, this.#secure]) {
      // An agent still connects for the cancelled requests in its queue.
      agent.maxFreeSockets = 0;
      agent.destroy();
    }
  }

  #open({ request, address, method, target, headers, upgrade, body, fresh }: Outgoing): ClientRequest {
    const { ca, servername, pinned } = this.#options;
    const url = new URL(address.origin);
    const secure = url.protocol === 'https:';
    const hostname = url.hostname.replace(/^\[|\]$/g, '');
    const sent: Headers = { ...headers };
    if (body && !sent['content-length']) sent['transfer-encoding'] = 'chunked';
    // A challenge in place of `100 Continue` would cost the connection that it is for.
    if (body && !pinned && request.headers.expect?.toLowerCase() === '100-continue') sent.expect = '100-continue';
    if (upgrade) Object.assign(sent, { connection: 'upgrade', upgrade });
    const req = (secure ? https : http).request({
      ...(address.socketPath ? { socketPath: address.socketPath } : { hostname, port: url.port }),
      method,
      path: target,
      agent: fresh && !pinned ? false : secure ? this.#secure : this.#plain,
      maxHeaderSize: MAX_HEAD_BYTES,
      // Node would otherwise take the name to verify from `Host`, which the client chooses.
      ...(secure && { ca, servername: servername ?? (isIP(hostname) ? '' : hostname) }),
    });
    req.maxHeadersCount = 0;
    // Given as an option, `Expect` would have Node send the head at once, as UTF-8.
    for (const [name, value] of Object.entries(sent)) if (value !== undefined) req.setHeader(name, value);
    return req;
  }
}

function relay(
  req: ClientRequest,
  { request, address, method, headers: sent, upgrade, body }: Outgoing,
  options: ConnectOptions,
  resolve: (reply: Reply) => void,
  reject: (error: Error) => void,
): void {
  let connected = false;
  let readBefore = 0;
  let response: IncomingMessage | undefined;
  let stopBody: (() => void) | undefined;
  let continueTimer: NodeJS.Timeout | undefined;
  let onIdle = (): void => {};
  // Requests take turns on a pinned connection. A long wait is no failure of the upstream, so no `UpstreamError`.
  const turnTimer = options.pinned ? setTimeout(() => reject(timeoutError(options)), options.timeoutMs) : undefined;

  /** A failed write shows it, but the kernel may have taken the whole body before the upstream hung up. */
  const refusedUpload = (): boolean =>
    body !== undefined && ((response?.statusCode ?? 0) >= 400 || refusing.has(req.socket as Socket));

  function sendBody(): void {
    clearTimeout(continueTimer);
    if (!body || stopBody || !connected || response) return;
    stopBody = body.sendTo(req, () => {
      req.addTrailers(upstreamTrailers(request, sent));
      req.end();
    });
  }

  function start(): void {
    connected = true;
    if (!body) {
      req.end();
      return;
    }
    req.write('', 'latin1');
    if (req.hasHeader('expect')) continueTimer = setTimeout(sendBody, CONTINUE_MS);
    else sendBody();
  }

  req.on('socket', (socket) => {
    clearTimeout(turnTimer);
    readBefore = socket.bytesRead;
    // Node does not say so of a socket that a request has waited for.
    if (readBefore > 0) req.reusedSocket = true;
    onIdle = () => {
      const awaitsClient = body?.awaitsClient || (response?.readableLength ?? 0) > 0;
      if (awaitsClient) socket.setTimeout(options.timeoutMs);
      else req.destroy(timeoutError(options));
    };
    socket.setTimeout(options.timeoutMs).on('timeout', onIdle);
    if (req.reusedSocket) return start();
    ignoreWriteErrors(socket);
    socket.once('encrypted' in socket ? 'secureConnect' : 'connect', start);
  });
  req.on('continue', sendBody);
  if (!options.untrusted)
    req.on('information', ({ statusCode, headers }) => passEarlyHints(request, statusCode, headers));
  req.on('upgrade', ({ headers }, socket, head) => {
    socket.setTimeout(0).unshift(head);
    if (upgrade) return resolve(tunnelResponse(request, headers, socket));
    socket.destroy();
    reject(new UpstreamError('taken', new Error('it switched protocols unasked')));
  });
  req.on('response', (res) => {
    const status = res.statusCode ?? 0;
    if (status < 200 || status > 599) {
      req.destroy(new Error(`${status} is not a status here`));
      return;
    }
    response = res.on('error', () => {});
    // Node itself destroys the response when the connection closes early, with an error that names no upstream.
    const { destroy } = res;
    res.destroy = (error) => destroy.call(res, error && bodyError(address, error)) as IncomingMessage;
    const isChallenge = options.pinned && status === 401;
    // The upstream may be closing on an unread body, and the next upload could not be sent again.
    if (refusedUpload() && !isChallenge) req.shouldKeepAlive = false;
    const headers = responseHeaders(allValues(res.headersDistinct));
    const trailers = (): Headers => endToEnd(allValues(res.trailersDistinct));
    if (method === 'HEAD') res.resume();
    const answer = (): void =>
      resolve({ status, headers, body: method === 'HEAD' ? undefined : res, trailers, relayed: true });
    if (isChallenge && !req.writableEnded) afterUpload(req, answer);
    else answer();
  });
  req.on('error', (error: Error & { code?: string }) => {
    const hungUp = error.code === 'ECONNRESET';
    const unanswered = hungUp && (req.socket?.bytesRead ?? readBefore) === readBefore;
    if (!connected) reject(new UpstreamError('unsent', error));
    else if (unanswered) reject(new UpstreamError(req.reusedSocket ? 'stale' : 'dropped', error));
    else reject(new UpstreamError('taken', error));
    stopBody?.();
    // Closing with some of the upload unread resets the connection, which is then no sign of a truncated response.
    if (response && !response.complete && !(hungUp && refusedUpload())) response.destroy(error);
  });
  req.on('close', () => {
    clearTimeout(continueTimer);
    req.socket?.off('timeout', onIdle);
  });
  request.defer(() => {
    clearTimeout(turnTimer);
    stopBody?.();
    if (!response?.readableEnded || !req.writableEnded) req.destroy();
  });
}

/** The next leg of a login needs the same connection, which is usable only once the whole body has been sent. */
function afterUpload(req: ClientRequest, then: () => void): void {
  const { socket } = req;
  // Node stops passing this event on when the response is complete.
  const onDrain = (): unknown => req.emit('drain');
  const done = (): void => {
    socket?.off('drain', onDrain).off('close', done);
    then();
  };
  socket?.on('drain', onDrain).on('close', done);
  req.once('finish', done).prependOnceListener('error', done);
}

/** The sockets whose peer has stopped taking what is sent. */
const refusing = new WeakSet<Socket>();

/** An upstream may answer and hang up in mid-upload. Node would close the socket at the failed write, unread. */
function ignoreWriteErrors(socket: Socket): void {
  const { _write: write, _writev: writev } = socket;
  const ignoring = (done: () => void) => (error?: Error | null) => {
    if (error) refusing.add(socket);
    done();
  };
  socket._write = (chunk, encoding, done) => write.call(socket, chunk, encoding, ignoring(done));
  socket._writev = (chunks, done) => writev?.call(socket, chunks, ignoring(done));
}

/** Node's `headers` drops the repeats of some names. */
function allValues(distinct: NodeJS.Dict<string[]>): Headers {
  return Object.fromEntries(Object.entries(distinct).map(([name, all = []]) => [name, all.length > 1 ? all : all[0]]));
}
