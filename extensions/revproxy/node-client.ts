/** HTTP/1.1 through Node's own client: for bodies, `Expect` and upgrades, which undici handles only in part. */
import http, { type ClientRequest, type IncomingMessage } from 'node:http';
import https from 'node:https';
import { isIP, type Socket } from 'node:net';
import type { Headers, Reply, Request } from 'ozoned';
import { endToEnd, passEarlyHints, responseHeaders } from './headers.js';
import {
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
/** An upstream that does not know `Expect` waits for the body, which is then sent all the same. */
const CONTINUE_MS = 1000;

export class NodeClient implements Client {
  readonly #options: ConnectOptions;
  readonly #plain = new http.Agent({ keepAlive: true, timeout: IDLE_MS });
  readonly #secure = new https.Agent({ keepAlive: true, timeout: IDLE_MS });

  constructor(options: ConnectOptions) {
    this.#options = options;
  }

  send(outgoing: Outgoing): Promise<Reply> {
    return new Promise((resolve, reject) => relay(this.#open(outgoing), outgoing, this.#options, resolve, reject));
  }

  close(): void {
    this.#plain.destroy();
    this.#secure.destroy();
  }

  #open({ request, address, method, target, headers, upgrade, body, fresh }: Outgoing): ClientRequest {
    const { ca, servername } = this.#options;
    const url = new URL(address.origin);
    const secure = url.protocol === 'https:';
    const hostname = url.hostname.replace(/^\[|\]$/g, '');
    const sent: Headers = { ...headers };
    if (body && !sent['content-length']) sent['transfer-encoding'] = 'chunked';
    if (body && request.headers.expect?.toLowerCase() === '100-continue') sent.expect = '100-continue';
    if (upgrade) Object.assign(sent, { connection: 'upgrade', upgrade });
    const req = (secure ? https : http).request({
      ...(address.socketPath ? { socketPath: address.socketPath } : { hostname, port: url.port }),
      method,
      path: target,
      agent: fresh ? false : secure ? this.#secure : this.#plain,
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
  { request, method, upgrade, body }: Outgoing,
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

  /** A failed write shows it, but the kernel may have taken the whole body before the upstream hung up. */
  const refusedUpload = (): boolean =>
    body !== undefined && ((response?.statusCode ?? 0) >= 400 || refusing.has(req.socket as Socket));

  function sendBody(): void {
    clearTimeout(continueTimer);
    if (!body || stopBody || !connected || response) return;
    stopBody = body.sendTo(req, () => {
      req.addTrailers(requestTrailers(request));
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
    readBefore = socket.bytesRead;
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
  req.on('information', ({ statusCode, headers }) => passEarlyHints(request, statusCode, headers));
  req.on('upgrade', ({ headers }, socket, head) => {
    socket.setTimeout(0).unshift(head);
    if (upgrade) return resolve(tunnelResponse(request, headers, socket));
    socket.destroy();
    reject(new UpstreamError('sent', new Error('it switched protocols unasked')));
  });
  req.on('response', (res) => {
    const status = res.statusCode ?? 0;
    if (status < 200 || status > 599) {
      req.destroy(new Error(`${status} is not a status here`));
      return;
    }
    response = res.on('error', () => {});
    // The upstream may be closing on an unread body, and the next upload could not be sent again.
    if (refusedUpload()) req.shouldKeepAlive = false;
    const headers = responseHeaders(allValues(res.headersDistinct));
    const trailers = (): Headers => endToEnd(allValues(res.trailersDistinct));
    if (method === 'HEAD') res.resume();
    resolve({ status, headers, body: method === 'HEAD' ? undefined : res, trailers, relayed: true });
  });
  req.on('error', (error: Error & { code?: string }) => {
    const hungUp = error.code === 'ECONNRESET';
    const isStale = req.reusedSocket && hungUp && (req.socket?.bytesRead ?? readBefore) === readBefore;
    reject(new UpstreamError(isStale ? 'stale' : connected ? 'sent' : 'unsent', error));
    stopBody?.();
    // Closing with some of the upload unread resets the connection, which is then no sign of a truncated response.
    if (response && !response.complete && !(hungUp && refusedUpload())) response.destroy(error);
  });
  req.on('close', () => {
    clearTimeout(continueTimer);
    req.socket?.off('timeout', onIdle);
  });
  request.defer(() => {
    stopBody?.();
    if (!response?.readableEnded || !req.writableEnded) req.destroy();
  });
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

function requestTrailers({ raw }: Request): Headers {
  const given = Object.entries(raw.req.trailers ?? {});
  // An upstream that merges trailers into the headers must not be told who the client is by them.
  return endToEnd(
    Object.fromEntries(given),
    /^(host|content-length|forwarded|x[-_](forwarded|real)[-_].*|remote[-_].*)$/,
  );
}
