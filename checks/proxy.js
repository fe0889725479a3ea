// <revproxy> beside nginx and Caddy, under gRPC and NTLM, and under load. Needs nginx, caddy, curl, wrk and openssl.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import grpc from '@grpc/grpc-js';
import { caddy, nginx } from '../bench/compare/servers.js';
import { check, finish, freePort, readWrk, root, run, startOzoned, startServer } from '../bench/harness.js';

const loads = ['revproxy'];

const TARGETS = [
  ...[
    '/search/C%2B%2B/',
    '/a+b',
    '/a%20b',
    '/%7Eann',
    '/%41',
    '/a%2Fb',
    '/a%2fb',
    '/a%3Fb%23c%25d',
    '/a;v=1/%3B',
    '/@a:b,c=d',
  ],
  ...[
    '/caf%C3%A9',
    '/caf%c3%a9',
    '/caf%E9',
    '/%FF%FE',
    '/a//b',
    '//a',
    '/a/',
    '/thumb/https://a.test/b',
    '/[a]',
    "/(a)'*!$&",
  ],
  ...[
    '/a/..%2Fb',
    '/a...b/.c',
    '/%0A',
    '/?',
    '/?a',
    '/?a=1&a=2',
    '/?l[]=1&o={|}',
    '/?%zz',
    '/?a=%E9',
    '/?a=b+c%20d',
    '/?a?b/../c',
  ],
  `/${'a'.repeat(4000)}`,
];
const HEADERS = [
  ...[
    'x-a: caf\xc3\xa9',
    'x-a: caf\xe9',
    'cookie: a=\xe9; b=2',
    'x-a: a\tb',
    'x-a:',
    'x-a:   padded  ',
    'x-a: 1\r\nx-a: 2',
  ],
  ...[
    'x-a: "a, b"',
    'authorization: Bearer a',
    'range: bytes=1-2',
    'if-none-match: "a-gzip"',
    'accept-encoding: br',
    'pragma: no-cache',
  ],
  `x-a: ${'a'.repeat(6000)}`,
];

/** Answers with the head that it got, and with a header of awkward bytes. */
const mirror = net.createServer((socket) => {
  let head = '';
  socket
    .on('error', () => {})
    .on('data', (chunk) => {
      head += chunk.toString('latin1');
      if (!head.includes('\r\n\r\n')) return;
      socket.end(
        `HTTP/1.1 200 OK\r\nx-b: \xc3\xa9\xe9\r\nconnection: close\r\ncontent-length: ${head.length}\r\n\r\n${head}`,
        'latin1',
      );
    });
});
await once(mirror.listen(0, '127.0.0.1'), 'listening');
const upstream = mirror.address().port;

const valuesOf = (head, name) =>
  Array.from(head.matchAll(new RegExp(`^${name}:[ \t]*(.*?)[ \t]*\r$`, 'gim')), ([, value]) => value).join(', ');

/** What the client and the upstream see of one request through a proxy. */
async function observe({ port }, target, header) {
  const socket = net.connect(port, '127.0.0.1').setTimeout(10_000, () => socket.destroy());
  socket.write(`GET ${target} HTTP/1.1\r\nhost: a.test\r\n${header}\r\nconnection: close\r\n\r\n`, 'latin1');
  const [head, seen = ''] = Buffer.concat(await socket.toArray())
    .toString('latin1')
    .split('\r\n\r\n');
  const status = head.split(' ')[1];
  if (status !== '200') return { status };
  return {
    status,
    target: seen.split(' ')[1],
    header: valuesOf(`${seen}\r`, header.split(':')[0]),
    answer: valuesOf(`${head}\r`, 'x-b'),
  };
}

await check('the upstream sees what those of nginx and Caddy do, wherever they agree', async () => {
  const ours = await startOzoned(`<host><revproxy to="http://127.0.0.1:${upstream}"/></host>`, { loads });
  const peers = [await nginx({ upstream }), await caddy({ upstream })];
  const cases = [...TARGETS.map((target) => [target, 'x-a: 1']), ...HEADERS.map((header) => ['/', header])];
  let agreed = 0;
  for (const [target, header] of cases) {
    const [mine, first, second] = await Promise.all([ours, ...peers].map((server) => observe(server, target, header)));
    if (JSON.stringify(first) !== JSON.stringify(second)) continue;
    agreed += 1;
    assert.deepEqual(mine, first, `${target} with ${header}: ${JSON.stringify([mine, first])}`);
  }
  await Promise.all([ours, ...peers].map(({ stop }) => stop()));
  assert.ok(agreed > cases.length / 2, `they agree on only ${agreed}`);
  return `${agreed} of ${cases.length} cases`;
});

await check('gRPC works: unary, streaming both ways, and errors', async () => {
  const same = (bytes) => bytes;
  const method = (name, requestStream, responseStream) => ({
    path: `/check.Echo/${name}`,
    ...{ requestStream, responseStream },
    ...{ requestSerialize: same, requestDeserialize: same, responseSerialize: same, responseDeserialize: same },
  });
  const service = {
    once: method('Once', false, false),
    chat: method('Chat', true, true),
    none: method('None', false, false),
  };
  const server = new grpc.Server();
  server.addService(
    { once: service.once, chat: service.chat },
    {
      once: ({ request }, done) =>
        request.length > 0 ? done(null, request) : done({ code: 5, details: 'é is missing' }),
      chat: (call) => call.on('data', (bytes) => call.write(bytes)).on('end', () => call.end()),
    },
  );
  const port = await promisify(server.bindAsync).call(server, '127.0.0.1:0', grpc.ServerCredentials.createInsecure());
  const subject = ['-subj', '/CN=a.test', '-addext', 'subjectAltName=DNS:a.test'];
  await run('openssl', ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-keyout', 'key', '-out', 'cert', ...subject]);
  const secure = await freePort();
  await startOzoned(
    `<port protocol="HTTPS">127.0.0.1:${secure}</port><ssl><certificate>cert</certificate><privatekey>key</privatekey></ssl>
    <host><revproxy to="h2c://127.0.0.1:${await freePort()} h2c://127.0.0.1:${port}"/></host>`,
    { loads },
  );
  const Client = grpc.makeGenericClientConstructor(service, 'Echo');
  const options = { 'grpc.ssl_target_name_override': 'a.test', 'grpc.enable_http_proxy': 0 };
  const client = new Client(
    `127.0.0.1:${secure}`,
    grpc.credentials.createSsl(fs.readFileSync(`${root}/cert`)),
    options,
  );
  const inTime = () => ({ deadline: Date.now() + 30_000 });
  const call = (name, bytes) => promisify(client[name]).call(client, bytes, inTime());

  const large = Buffer.alloc(3e6, 'abcdefg');
  assert.ok(large.equals(await call('once', large)));
  await assert.rejects(call('once', Buffer.alloc(0)), { code: 5, details: 'é is missing' });
  await assert.rejects(call('none', large.subarray(0, 1)), { code: grpc.status.UNIMPLEMENTED });
  const chat = client.chat(inTime());
  for (const word of ['one', 'two', 'three']) {
    chat.write(Buffer.from(word));
    assert.equal(String(await once(chat, 'data')), word);
  }
  chat.end();
  assert.equal((await once(chat, 'status'))[0].code, grpc.status.OK);
});

/** Asks for NTLM, and takes the name in the last leg on trust. Answers with who has logged in the connection. */
function ntlmUpstream(req, res) {
  const { socket } = req;
  const message = Buffer.from(/^NTLM (.+)/.exec(req.headers.authorization)?.[1] ?? '', 'base64');
  const leg = message[8];
  if (leg === 3 && socket.challenged)
    socket.user = String(message.subarray(message.readUInt32LE(40)).subarray(0, message[36]));
  socket.challenged = leg === 1;
  const challenge = Buffer.concat([Buffer.from('NTLMSSP\0\x02', 'latin1'), Buffer.alloc(23)]).toString('base64');
  req.resume().on('end', () => {
    if (socket.user && leg !== 1) res.end(`${socket.user} `);
    else res.writeHead(401, { 'www-authenticate': leg === 1 ? `NTLM ${challenge}` : 'NTLM' }).end();
  });
}

await check('curl logs in with NTLM, through a cache and a second proxy, and nobody else gets in', async () => {
  const urls = [];
  for (const server of [http.createServer(ntlmUpstream), http.createServer(ntlmUpstream)]) {
    await once(server.listen(0, '127.0.0.1'), 'listening');
    urls.push(`http://127.0.0.1:${server.address().port}`);
  }
  const inner = await startOzoned(`<host><cache ttl="60"><revproxy to="${urls.join(' ')}"/></cache></host>`, {
    loads: [...loads, 'cachemod'],
  });
  const outer = await startOzoned(`<host><revproxy to="http://127.0.0.1:${inner.port}"/></host>`, { loads });
  fs.writeFileSync(`${root}/upload`, Buffer.alloc(3e6));
  for (const { port } of [inner, outer]) {
    const url = `http://127.0.0.1:${port}/`;
    const curl = (...args) => run('curl', ['-s', '--noproxy', '*', '--max-time', '30', '-w', '%{http_code} ', ...args]);
    assert.equal(await curl('--ntlm', '-u', 'ann:pw', url, url, url), 'ann 200 '.repeat(3));
    assert.equal(await curl('--ntlm', '-u', 'bob:pw', '--data-binary', `@${root}/upload`, url), 'bob 200 ');
    assert.equal(await curl(url, url, url), '401 '.repeat(3));
  }
});

await check('killing one of two upstreams under load fails no GET', async () => {
  const APP =
    'require("http").createServer((_, res) => res.end("x".repeat(1024))).listen(process.argv[1], "127.0.0.1")';
  const apps = [];
  for (const port of [await freePort(), await freePort()])
    apps.push(await startServer([process.execPath, '-e', APP, String(port)], port));
  const server = await startOzoned(`<host><revproxy to="${apps.map(({ url }) => url).join(' ')}"/></host>`, { loads });
  const load = run('wrk', ['-t1', '-c64', '-d5s', '--timeout', '30s', server.url]);
  await sleep(2500);
  await apps[0].stop();
  const { requests, failed } = readWrk(await load);
  assert.match(server.output, /is down/);
  assert.equal(failed, 0, server.output);
  return `${requests} requests`;
});

finish();
