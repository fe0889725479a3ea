/**
 * A WebSocket over HTTP/2 (RFC 8441), dressed as a connection that asks for one over HTTP/1.1.
 *
 * Extensions, applications and upstreams all expect the HTTP/1.1 handshake, and may read or write it themselves. So the
 * stream becomes a socket of its own. Reading it gives a `GET` with `Upgrade`, and then the stream's data. The response
 * that is written to it is translated back, 101 into 200. All between is the code, and the limits, of any connection.
 */
import { hash, randomBytes } from 'node:crypto';
import { constants, type IncomingHttpHeaders, type OutgoingHttpHeaders, type ServerHttp2Stream } from 'node:http2';
import { Duplex } from 'node:stream';
import type { TLSSocket } from 'node:tls';
import type { Peer } from '../exchange/exchange.js';
import { FRAMING } from '../send/write-response.js';

const ACCEPT_SUFFIX = '258EAFA5-E914-47DA-95CA-C5AB0DC85B11';
const MAX_HEAD_BYTES = 256 * 1024;
/** What a stream is sending counts against the memory of its whole session. */
const PIECE_BYTES = 64 * 1024;
/** How long a closed socket's last bytes may wait for the client. */
const LINGER_MS = 5000;
const CLOSE_REPLY_MS = 2000;
/** What programs ask of a TLS socket. */
const TLS_MEMBERS = [
  ...['address', 'localPort', 'localFamily', 'remoteFamily', 'servername', 'authorized', 'authorizationError'],
  ...['getCipher', 'getProtocol', 'getPeerCertificate', 'getPeerX509Certificate', 'isSessionReused'],
] as (keyof TLSSocket)[];

type Done = (error?: Error | null) => void;

export class StreamSocket extends Duplex {
  readonly encrypted = true;
  readonly remoteAddress: string;
  readonly remotePort: number;
  readonly localAddress: string;
  bytesRead = 0;
  readonly #stream: ServerHttp2Stream;
  readonly #key = randomBytes(16).toString('base64');
  /** What has been written of the response, until its head is complete. */
  #head: string | undefined = '';
  #isReset = false;
  #timer: NodeJS.Timeout | undefined;

  constructor(stream: ServerHttp2Stream, fields: IncomingHttpHeaders, peer: Peer, secure: TLSSocket) {
    super({ allowHalfOpen: false });
    this.#stream = stream;
    this.remoteAddress = peer.remoteAddress;
    this.remotePort = peer.remotePort;
    this.localAddress = peer.localAddress;
    for (const name of TLS_MEMBERS) {
      const member = secure[name];
      Object.assign(this, { [name]: typeof member === 'function' ? member.bind(secure) : member });
    }
    this.#receive(Buffer.from(requestHead(fields, this.#key), 'latin1'));
    stream.on('data', (chunk: Buffer) => this.#receive(chunk)).on('end', () => this.#receiveEnd());
    stream.on('close', () => {
      // After an orderly close, what the client has sent is still to be read.
      if (stream.rstCode || !stream.readableEnded || !this.writableFinished) this.destroy();
    });
  }

  #receive(chunk: Buffer): void {
    this.bytesRead += chunk.length;
    this.#timer?.refresh();
    if (!this.destroyed && !this.push(chunk)) this.#stream.pause();
  }

  /**
   * Chromium ends its side together with its close frame, where on HTTP/1.1 it waits for the server. An upstream that saw that
   * end could hang up without its own close frame, so it is held back for a while.
   */
  #receiveEnd(): void {
    const end = (): void => {
      if (!this.destroyed) this.push(null);
    };
    if (this.writableFinished) end();
    else this.once('finish', end);
    const timer = setTimeout(end, CLOSE_REPLY_MS).unref();
    this.once('close', () => clearTimeout(timer));
  }

  override _read(): void {
    this.#stream.resume();
  }

  override _write(chunk: Buffer, _: unknown, done: Done): void {
    this.#timer?.refresh();
    try {
      this.#send(this.#head === undefined ? chunk : this.#afterHead(this.#head + chunk.toString('latin1')), done);
    } catch (error) {
      done(error as Error);
    }
  }

  /** Like a kernel's buffer, it takes a small write at once, so that closing the socket next does not lose it. */
  #send(bytes: Buffer, done: Done): void {
    const stream = this.#stream;
    if (bytes.length === 0 || this.destroyed) done();
    else if (stream.closed || stream.writableEnded) done(new Error('the stream is closed'));
    else if (stream.write(bytes.subarray(0, PIECE_BYTES))) this.#send(bytes.subarray(PIECE_BYTES), done);
    else stream.once('drain', () => this.#send(bytes.subarray(PIECE_BYTES), done));
  }

  /** Sends the head once it is complete, and returns the bytes that follow it. */
  #afterHead(text: string): Buffer {
    const end = text.indexOf('\r\n\r\n');
    this.#head = text;
    if (end < 0 && text.length > MAX_HEAD_BYTES) throw new Error("the response's head is too long");
    if (end < 0) return Buffer.alloc(0);
    const { status, fields } = parseHead(text.slice(0, end));
    const rest = text.slice(end + 4);
    if (status < 200 && status !== 101) return this.#afterHead(rest);
    this.#head = undefined;
    const accepts =
      status === 101 && fields['sec-websocket-accept']?.[0] === hash('sha1', this.#key + ACCEPT_SUFFIX, 'base64');
    // To this client, any 2xx would mean that the WebSocket is open.
    const sent = accepts ? 200 : status < 300 ? 502 : status;
    // Without a parser for chunks, such a refusal goes without its page, which no browser shows.
    const endStream = !accepts && (sent !== status || 'transfer-encoding' in fields);
    this.#stream.respond({ ...http2Headers(fields), ':status': sent }, { endStream });
    if (endStream) this.destroy();
    return Buffer.from(rest, 'latin1');
  }

  override _final(done: Done): void {
    if (this.#head !== undefined) this.destroy();
    else this.#stream.end();
    done();
  }

  override _destroy(error: Error | null, done: Done): void {
    const stream = this.#stream;
    clearTimeout(this.#timer);
    const endsCleanly = stream.headersSent && !error && !this.#isReset;
    // Later, for the reason that `destroyLater` gives.
    setImmediate(() => {
      if (stream.destroyed) return;
      const cut = setTimeout(() => stream.destroy(), LINGER_MS).unref();
      stream.once('close', () => clearTimeout(cut)).resume();
      stream.close(endsCleanly ? constants.NGHTTP2_NO_ERROR : constants.NGHTTP2_CANCEL);
    });
    if (endsCleanly) stream.end();
    done(error);
  }

  setTimeout(ms: number, onTimeout?: () => void): this {
    clearTimeout(this.#timer);
    this.#timer = ms > 0 ? setTimeout(() => this.emit('timeout'), ms).unref() : undefined;
    if (onTimeout) this[ms > 0 ? 'once' : 'off']('timeout', onTimeout);
    return this;
  }

  resetAndDestroy(): this {
    this.#isReset = true;
    return this.destroy();
  }

  destroySoon(): void {
    this.end(() => this.destroy());
  }

  /** These concern the connection that the stream is part of. */
  readonly setNoDelay = (): this => this;
  readonly setKeepAlive = this.setNoDelay;
  readonly ref = this.setNoDelay;
  readonly unref = this.setNoDelay;
}

/** HTTP/2 has refused every line break in a field, and every space in a path. */
function requestHead(fields: IncomingHttpHeaders, key: string): string {
  // Two hosts that differ are refused later, as in any request.
  const hosts = [...new Set([fields[':authority'], fields.host])].filter((host) => host !== undefined);
  const own = { host: hosts, connection: 'Upgrade', upgrade: 'websocket', 'sec-websocket-key': key };
  const lines = Object.entries({ ...fields, ...own, 'content-length': [] })
    .filter(([name]) => !name.startsWith(':'))
    .flatMap(([name, values]) => [values].flat().map((value) => `${name}: ${value}\r\n`));
  return `GET ${fields[':path']} HTTP/1.1\r\n${lines.join('')}\r\n`;
}

function parseHead(head: string): { status: number; fields: Record<string, string[]> } {
  const [first = '', ...lines] = head.split('\r\n');
  const status = Number(/^HTTP\/1\.[01] ([1-5]\d\d)/.exec(first)?.[1]);
  if (!status) throw new Error('the response has no status line');
  const fields: Record<string, string[]> = Object.create(null);
  for (const line of lines) {
    const [, name, value = ''] = /^([^:]+):[ \t]*(.*[^ \t])?/s.exec(line) ?? [];
    if (!name) throw new Error('the response has a malformed header');
    const values = fields[name.toLowerCase()];
    if (values) values.push(value);
    else fields[name.toLowerCase()] = [value];
  }
  return { status, fields };
}

function http2Headers(fields: Record<string, string[]>): OutgoingHttpHeaders {
  const kept = Object.entries(fields).filter(([name]) => !FRAMING.has(name) && name !== 'sec-websocket-accept');
  // Node's HTTP/2 refuses a list for many headers.
  return Object.fromEntries(kept.map(([name, values]) => [name, name === 'set-cookie' ? values : values.join(', ')]));
}
