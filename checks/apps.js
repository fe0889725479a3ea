// Express, Fastify and Koa under <app>, against curl over HTTP/1.1 and HTTP/2. Needs curl, h2load (nghttp2-client) and openssl.
import assert from 'node:assert/strict';
import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { WebSocket } from 'ws';
import {
  check,
  finish,
  freePort,
  MAIN,
  PROJECT,
  root,
  run,
  selfSigned,
  start,
  startOzoned,
  until,
  write,
} from '../bench/harness.js';

const upload = randomBytes(3e6);
fs.symlinkSync(`${PROJECT}/node_modules`, `${root}/node_modules`);
write({
  upload,
  'too-large': Buffer.alloc(5e6),
  'routes.mjs': `
    import { createHash } from 'node:crypto';
    import { PassThrough } from 'node:stream';
    export const digest = async (stream) => createHash('sha256').update(Buffer.concat(await stream.toArray())).digest('hex');
    export function events(res, name) {
      res.on('close', () => console.log('left', name));
      const stream = new PassThrough();
      stream.write('data: 1\\n\\n');
      return stream;
    }`,
  'express.mjs': `
    import { createServer } from 'node:http';
    import express from 'express';
    import { WebSocketServer } from 'ws';
    import { digest, events } from './routes.mjs';
    const app = express()
      .post('/who/*rest', express.json(), (req, res) => res.json([req.url, req.ip, req.protocol, req.body]))
      .put('/digest', async (req, res) => res.send(await digest(req)))
      .get('/events', (req, res) => events(res, req.query.name).pipe(res.type('text/event-stream')))
      .get('/text', (req, res) => res.type('text').send('word '.repeat(1000)))
      .get('/file', (req, res) => res.sendFile('${root}/upload'));
    const server = createServer(app);
    new WebSocketServer({ server }).on('connection', (socket) => socket.on('message', (data) => socket.send(data)));
    export default server;`,
  'fastify.mjs': `
    import fastify from 'fastify';
    import { digest, events } from './routes.mjs';
    let pool;
    export default fastify()
      .addHook('onReady', async () => { pool = setInterval(() => {}, 1000); })
      .addHook('onClose', async () => { clearInterval(pool); console.log('Fastify has closed'); })
      .addContentTypeParser('application/octet-stream', (_, body) => digest(body))
      .post('/who/*', async (req) => [req.url, req.ip, req.protocol, req.body])
      .put('/digest', async (req) => req.body)
      .get('/events', (req, reply) => reply.type('text/event-stream').send(events(reply.raw, req.query.name)))
      .get('/text', async () => 'word '.repeat(1000));`,
  'koa.mjs': `
    import { json } from 'node:stream/consumers';
    import Koa from 'koa';
    import { digest, events } from './routes.mjs';
    export default new Koa().use(async (ctx) => {
      if (ctx.path.startsWith('/who/')) ctx.body = [ctx.url, ctx.ip, ctx.protocol, await json(ctx.req)];
      if (ctx.path === '/digest') ctx.body = await digest(ctx.req);
      if (ctx.path === '/events') Object.assign(ctx, { type: 'text/event-stream', body: events(ctx.res, ctx.query.name) });
      if (ctx.path === '/text') ctx.body = 'word '.repeat(1000);
    });`,
  'raw.mjs': `
    import express from 'express';
    const app = express().get('/raw/', (req, res) => res.json(req.httpVersion));
    const handle = ({ raw }) => { app(raw.req, raw.res); return { kind: 'abandon' }; };
    export default { name: 'raw', tags: { raw: { create: () => ({ handle }) } } };`,
});

const FRAMEWORKS = ['express', 'fastify', 'koa'];
const port = await freePort();
const secure = `https://127.0.0.1:${port}`;
const server = await startOzoned(
  `<port protocol="HTTPS">127.0.0.1:${port}</port>${await selfSigned()}
  <maxrequestbodysize>4MB</maxrequestbodysize>
  <extension module="raw.mjs"/>
  <host>
    ${FRAMEWORKS.map((name) => `<site path="${name}"><app module="${name}.mjs"/></site>`).join('')}
    <site path="raw"><raw/></site>
    <deflate compress="only"><type>text/plain</type></deflate>
  </host>`,
  { loads: ['appmod', 'deflatemod'] },
);

const CURL = ['-sS', '--noproxy', '*', '--max-time', '30', '--cacert', 'crt', '--http2'];
const curl = (...args) => run('curl', [...CURL, ...args]);
const CLIENTS = [
  { version: '1.1', origin: server.url, scheme: 'http', load: ['--h1'] },
  { version: '2', origin: secure, scheme: 'https', load: ['-m', '10'] },
];

for (const framework of FRAMEWORKS) {
  for (const { version, origin, scheme, load } of CLIENTS) {
    const name = `${framework} on HTTP/${version}`;
    const url = `${origin}/${framework}`;
    const put = (...args) => curl('-H', 'content-type: application/octet-stream', ...args, `${url}/digest`);
    // On HTTP/2, curl then sends no length at all.
    const unsized = ['-H', 'transfer-encoding: chunked'];

    await check(`${name} sees the URL, the client and a JSON body`, async () => {
      for (const framing of [[], unsized]) {
        const flags = ['--json', '{"a":"é"}', '-w', ' %{http_version}', ...framing];
        const expected = JSON.stringify(['/who/C%2B%2B?q=%2b', '127.0.0.1', scheme, { a: 'é' }]);
        assert.equal(await curl(...flags, `${url}/who/C%2B%2B?q=%2b`), `${expected} ${version}`);
      }
    });

    await check(`${name} takes an upload, but none past the limit`, async () => {
      for (const framing of [[], unsized]) {
        assert.equal(await put('-T', 'upload', ...framing), createHash('sha256').update(upload).digest('hex'));
        assert.equal(await put('-T', 'too-large', '-o', 'page', '-w', '%{http_code}', ...framing), '413');
      }
    });

    await check(`${name} is compressed`, async () => {
      assert.match(await curl('-i', '--compressed', `${url}/text`), /content-encoding: .*\r\n\r\n(word ){1000}$/s);
    });

    await check(`${name} streams, and sees the client leave`, async () => {
      const client = start(['curl', ...CURL, '--no-buffer', `${url}/events?name=${framework}${version}`]);
      await until('an event', () => client.output === 'data: 1\n\n');
      await client.stop();
      await until('the application to notice', () => server.output.includes(`left ${framework}${version}`));
    });

    await check(`${name} answers h2load`, async () => {
      const report = await run('h2load', ['-n', '1000', '-c', '4', ...load, `${url}/text`]);
      assert.match(report, /1000 succeeded, 0 failed.*\n.*1000 2xx/);
    });
  }
}

await check("Express's sendFile gives a whole file and a range on HTTP/2", async () => {
  await curl('-o', 'whole', `${secure}/express/file`);
  assert.ok(fs.readFileSync(`${root}/whole`).equals(upload));
  await curl('-o', 'part', '-r', '5-9', `${secure}/express/file`);
  assert.ok(fs.readFileSync(`${root}/part`).equals(upload.subarray(5, 10)));
});

await check('a WebSocket echoes over TLS', async () => {
  const inTime = { signal: AbortSignal.timeout(30_000) };
  const socket = new WebSocket(`wss://127.0.0.1:${port}/express/`, { ca: fs.readFileSync(`${root}/crt`) });
  await once(socket, 'open', inTime);
  socket.send(upload);
  assert.ok((await once(socket, 'message', inTime))[0].equals(upload));
  socket.close(4001);
  assert.equal((await once(socket, 'close', inTime))[0], 4001);
});

await check('Express answers through request.raw on HTTP/2', async () => {
  assert.equal(await curl(`${secure}/raw/`), '"2.0"');
  assert.match(await curl(`${secure}/raw/other`), /Cannot GET/);
});

await check('ozoned check ends although Fastify holds a timer', async () => {
  await run(process.execPath, [MAIN, 'check', '-c', server.conf], { timeout: 30_000 });
});

await check('no application has failed, and Fastify closes when the server stops', async () => {
  server.child.kill('SIGTERM');
  await server.closed;
  assert.doesNotMatch(server.output, /failed|not caught|nothing handled/);
  assert.match(server.output, /Fastify has closed/);
});

finish();
