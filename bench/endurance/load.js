// The clients. They send at a fixed rate, however the server answers, and check every answer.
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import WebSocket from 'ws';
import { content } from './content.js';
import { NAME, WORK } from './site.js';
import { count, fail } from './tally.js';

/** At a third of this, a worker is still warming up when its memory is judged. */
const REQUESTS_PER_SECOND = 75;
const WEBSOCKETS = 4;
const TIMEOUT_MS = 60_000;
const KINDS = Object.entries(WORK).flatMap(([kind, [share]]) => Array(share).fill(kind));

const pick = (list) => list[randomInt(list.length)];

export class Load {
  /** The expiry of each certificate seen, by its serial number. */
  certificates = new Map();
  #target;
  #isRunning = true;
  #pending = new Set();
  #sockets = new Set();
  #killed = new WeakSet();
  #sessions = [];

  /** `target` has `httpPort`, `tlsPort` and `authority`. */
  constructor(target) {
    this.#target = target;
  }

  /** Opens a connection. Over TLS, each one verifies the certificate in a full handshake. */
  connect(protocol) {
    const { httpPort, tlsPort, authority } = this.#target;
    const host = '127.0.0.1';
    const secure = { servername: NAME, secureContext: authority.trust, ALPNProtocols: [protocol] };
    const socket = protocol ? tls.connect({ host, port: tlsPort, ...secure }) : net.connect(httpPort, host);
    this.#sockets.add(socket);
    socket.on('close', () => this.#sockets.delete(socket));
    return socket.on('secureConnect', () => {
      const { serialNumber, valid_to } = socket.getPeerCertificate();
      this.certificates.set(serialNumber, Date.parse(valid_to));
    });
  }

  /** Allows the connections from these ports, and no others, to lose their requests. */
  excuse(ports) {
    for (const socket of this.#sockets) if (ports.has(socket.localPort)) this.#killed.add(socket);
  }

  async run() {
    const agent = (protocol, keepAlive) =>
      Object.assign(new http.Agent({ keepAlive, timeout: 2000, scheduling: 'fifo', maxFreeSockets: 4 }), {
        createConnection: () => this.connect(protocol),
      });
    const http1 = (via) => (request, attempt) => this.#http1(via, request, attempt);
    const transports = [
      ['HTTP/1.1', 3, http1(agent(undefined, true))],
      ['HTTP/1.1 on a new connection', 2, http1(agent(undefined, false))],
      ['HTTPS', 3, http1(agent('http/1.1', true))],
      ['HTTPS on a new connection', 1, http1(agent('http/1.1', false))],
      ['HTTP/2', 7, (request, attempt) => this.#http2(request, attempt)],
    ].flatMap(([name, share, send]) => Array(share).fill({ name, send }));

    const talkers = Array.from({ length: WEBSOCKETS }, async () => {
      while (this.#isRunning)
        await this.#attempt('a WebSocket', (attempt) => this.#talk(attempt)).then(() => sleep(200));
    });
    const startedAt = performance.now();
    for (let id = 0; this.#isRunning; id++) {
      await sleep(Math.max(1, startedAt + (id * 1000) / REQUESTS_PER_SECOND - performance.now()));
      const asking = this.#ask(pick(KINDS), id, pick(transports)).then(() => this.#pending.delete(asking));
      this.#pending.add(asking);
    }
    await Promise.all([...talkers, ...this.#pending]);
    for (const socket of this.#sockets) socket.destroy();
  }

  stop() {
    this.#isRunning = false;
  }

  /** Runs `body`, which notes its `socket` in the object that it gets, and judges its failure. */
  async #attempt(what, body) {
    const attempt = {};
    try {
      await body(attempt);
    } catch (error) {
      const cause = error.cause ?? error;
      if (cause.code === 'CERT_HAS_EXPIRED') fail('expired certificate', what);
      else if (this.#killed.has(attempt.socket)) count('lost in a killed worker');
      else fail('lost request', `${what}: ${cause.code ?? ''} ${cause.message}`);
    }
  }

  #ask(kind, id, { name, send }) {
    const request = { method: 'GET', status: 200, ...WORK[kind][1](id) };
    const what = `${request.method} ${request.path} over ${name}`;
    return this.#attempt(what, async (attempt) => {
      const { status, headers, stream } = await send(request, attempt);
      if (status !== request.status) {
        stream.destroy();
        throw new Error(`status ${status}`);
      }
      if (request.abandons) stream.destroy();
      else {
        const body = Buffer.concat(await stream.toArray());
        // Node ends an HTTP/2 stream without an error when its connection closes.
        if (stream.rstCode) throw new Error(`the stream was reset with code ${stream.rstCode}`);
        if (request.expected && !body.equals(request.expected)) {
          return fail('wrong body', `${what}: ${body.length} bytes, ${JSON.stringify(`${body.subarray(0, 60)}`)}`);
        }
      }
      for (const counted of ['answered', kind, name]) count(counted);
      if (headers['cache-status']?.includes('hit')) count('cache hit');
    });
  }

  async #http1(agent, { method, path, body }, attempt) {
    const request = http.request({
      agent,
      method,
      path,
      headers: { host: NAME },
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    request.on('socket', (socket) => (attempt.socket = socket)).on('error', () => {});
    const [stream] = await once(request.end(body), 'response');
    return { status: stream.statusCode, headers: stream.headers, stream };
  }

  /** One of four connections. The first is renewed often, and the others last as long as the server lets them. */
  #session() {
    const index = randomInt(4);
    const { session } = this.#sessions[index] ?? {};
    if (index === 0 && randomInt(50) === 0 && !session?.connecting) {
      if (session) setTimeout(() => session.close(), 1000);
    } else if (session && !session.closed && !session.destroyed) return this.#sessions[index];
    const socket = this.connect('h2');
    const opened = http2.connect(`https://${NAME}`, { createConnection: () => socket }).on('error', () => {});
    this.#sessions[index] = { socket, session: opened };
    return this.#sessions[index];
  }

  /** Like a browser, repeats a request only if the server says that it has not begun it. */
  async #http2(request, attempt, repeats = 3) {
    const { socket, session } = this.#session();
    attempt.socket = socket;
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    const stream = session.request({ ':method': request.method, ':path': request.path }, { signal });
    if (request.body) stream.end(request.body);
    try {
      const headers = await new Promise((resolve, reject) => {
        stream.on('response', resolve).on('error', reject);
        stream.on('close', () => reject(new Error(`closed with code ${stream.rstCode}`)));
      });
      return { status: headers[':status'], headers, stream };
    } catch (error) {
      if (stream.rstCode !== http2.constants.NGHTTP2_REFUSED_STREAM || repeats === 0) throw error;
      count('repeated after a GOAWAY');
      return this.#http2(request, attempt, repeats - 1);
    }
  }

  /** Has messages echoed for up to half a minute. Only the upstream may end that early, by a closing handshake. */
  async #talk(attempt) {
    attempt.socket = this.connect(pick([undefined, 'http/1.1']));
    const options = { createConnection: () => attempt.socket, handshakeTimeout: TIMEOUT_MS };
    const socket = new WebSocket(`ws://${NAME}/proxy/echo`, options).on('error', () => {});
    const closed = new Promise((resolve) => socket.on('close', (code, reason) => resolve(`${code} ${reason}`)));
    try {
      await once(socket, 'open');
      for (let left = randomInt(1, 60); left > 0 && this.#isRunning; left--) {
        const message = content(`message ${randomInt(1e9)}`, randomInt(50, 5000));
        const echo = await new Promise((resolve) => {
          const timer = setTimeout(resolve, TIMEOUT_MS, 'no echo').unref();
          socket.once('message', resolve).once('message', () => clearTimeout(timer));
          closed.then(resolve);
          socket.send(message);
        });
        if (echo === '1001 restart') return;
        if (typeof echo === 'string') throw new Error(echo);
        if (echo.equals(message)) count('WebSocket message');
        else fail('wrong body', 'the echo of a WebSocket message');
        await sleep(500);
      }
    } finally {
      if (randomInt(2)) socket.close();
      else socket.terminate();
    }
  }
}
