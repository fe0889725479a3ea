// Two replicas behind HAProxy that share a Redis. Needs haproxy, redis-server, pebble, wrk and openssl.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import net from 'node:net';
import tls from 'node:tls';
import { createServer } from 'ozoned';
import { storeOf } from 'ozoned/toolkit';
import {
  check,
  finish,
  freePort,
  MAIN,
  readWrk,
  root,
  run,
  start,
  startServer,
  until,
  write,
} from '../bench/harness.js';
import { startPebble } from './support/pebble.js';

const PASSWORD = 'pass/wörd';
const BUDGET = 10;
const NAME = 'secure.example.org';

const ports = [];
while (ports.length < 11) ports.push(await freePort());
const [front, secureFront, stats, redisPort, redisTlsPort, ...replicaPorts] = ports;

// Redis. The replicas log in with the rights that the manual lists, and each has an account so that one can be cut off.

const RIGHTS = '~ozoned:* resetchannels &ozoned:* +select +get +set +del +eval +time +publish +subscribe';
const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', 'redis.key'];
const subject = ['-subj', '/CN=127.0.0.1', '-addext', 'subjectAltName=IP:127.0.0.1'];
await run('openssl', ['req', '-x509', ...key, '-out', 'redis.crt', ...subject]);
write({
  password: `${PASSWORD}\n`,
  'redis.conf': `bind 127.0.0.1
port ${redisPort}
unixsocket ${root}/redis.sock
tls-port ${redisTlsPort}
tls-cert-file redis.crt
tls-key-file redis.key
tls-auth-clients no
save ""
appendonly yes
user a on >${PASSWORD} ${RIGHTS}
user b on >${PASSWORD} ${RIGHTS}
`,
});
const redisCli = (...words) => run('redis-cli', ['-s', 'redis.sock', ...words]);
const startRedis = () => startServer(['redis-server', 'redis.conf'], redisPort);
let redis = await startRedis();

const pebble = await startPebble({ httpPort: front, tlsPort: secureFront });

// The replicas. One reaches Redis over TLS, with the password in a file.

let version = 0;
const upstream = http.createServer(({ method }, response) => {
  if (method === 'POST') version += 1;
  response.writeHead(200, { 'cache-control': 'max-age=3600' }).end(String(version));
});
await once(upstream.listen(0, '127.0.0.1'), 'listening');

const REDIS = {
  a: `url="redis://a:${encodeURIComponent(PASSWORD)}@127.0.0.1:${redisPort}/1"`,
  b: `url="rediss://b@127.0.0.1:${redisTlsPort}/1" passwordfile="password"`,
};
const replicas = ['a', 'b'].map((name) => {
  const [proxied, secure, direct] = replicaPorts.splice(0, 3);
  const loads = ['acmemod', 'ratelimit', 'cachemod', 'revproxy', 'staticmod', 'statusmod'];
  write({
    [`${name}/www/index.html`]: name,
    [`${name}.conf`]: String.raw`<ocsigen><server>
  <port proxy-protocol="127.0.0.1">127.0.0.1:${proxied}</port>
  <port proxy-protocol="127.0.0.1" protocol="HTTPS">127.0.0.1:${secure}</port>
  <port>127.0.0.1:${direct}</port>
  <workers>${name === 'a' ? 2 : 1}</workers>
  <datadir>${name}/data</datadir>
  <accesslog format="off"/>
  ${loads.map((one) => `<extension name="${one}"/>`).join('')}
  <extension name="redismod"><redis ${REDIS[name]}/></extension>
  <host hostfilter="${NAME}"><acme ${pebble.attributes}/></host>
  <host defaulthostname="${name}.example">
    <health path="ready" grace="1.5"/>
    <metrics path="metrics"/>
    <site path="limited"><ratelimit requests="${BUDGET}" seconds="36000"/><static dir="${name}/www"/></site>
    <ratelimit requests="1000000" seconds="1"/>
    <site path="news"><cache><revproxy suburl="(.*)" dest="http://127.0.0.1:${upstream.address().port}/\1"/></cache></site>
    <static dir="${name}/www"/>
  </host>
</server></ocsigen>`,
  });
  return { name, proxied, secure, direct };
});
const [a, b] = replicas;

const ozoned = (command, { name }, ...args) => run(process.execPath, [MAIN, command, '-c', `${name}.conf`, ...args]);

async function startReplica(replica) {
  const env = { ...process.env, NODE_EXTRA_CA_CERTS: `${root}/redis.crt` };
  replica.server = await startServer([process.execPath, MAIN, '-c', `${replica.name}.conf`], replica.direct, { env });
}

write({
  'haproxy.cfg': `global
  maxconn 500
defaults
  mode tcp
  timeout connect 5s
  timeout client 90s
  timeout server 90s
  option redispatch
listen web
  bind 127.0.0.1:${front}
  balance roundrobin
  option httpchk GET /ready
  timeout check 5s
  default-server send-proxy-v2 check inter 250ms fall 2 rise 1
${replicas.map(({ name, proxied }) => `  server ${name} 127.0.0.1:${proxied}`).join('\n')}
listen secure
  bind 127.0.0.1:${secureFront}
  balance roundrobin
${replicas.map(({ name, secure }) => `  server ${name} 127.0.0.1:${secure} send-proxy-v2 track web/${name}`).join('\n')}
listen stats
  mode http
  bind 127.0.0.1:${stats}
  stats uri /
`,
});

/** Sends a request on a connection of its own. */
async function send(port, path, options) {
  const signal = AbortSignal.timeout(30_000);
  const headers = { host: 'shop.example' };
  const request = http.request({ host: '127.0.0.1', port, path, headers, agent: false, signal, ...options });
  const [response] = await once(request.end(), 'response');
  return {
    status: response.statusCode,
    headers: response.headers,
    text: Buffer.concat(await response.toArray()).toString(),
  };
}

const inRotation = ({ name }) =>
  until(`HAProxy to use ${name}`, async () =>
    new RegExp(`^web,${name},.*,UP,.*,L7OK,`, 'm').test((await send(stats, '/;csv')).text),
  );

const redisIs = (up, which = replicas) =>
  until(`Redis to be ${up ? 'up' : 'down'}`, async () => {
    const pages = await Promise.all(which.map(({ direct }) => send(direct, '/metrics')));
    return pages.every(({ text }) => text.includes(`\nozoned_redis_up ${Number(up)}\n`));
  });

let clients = 1;
const newClient = () => `127.0.0.${++clients}`;

/** Which replicas admit the requests of a client who sends three budgets' worth. */
async function admitted(localAddress = newClient(), { atOnce = false } = {}) {
  const responses = [];
  for (let n = 0; n < 3 * BUDGET; n++) {
    responses.push(send(front, '/limited/', { localAddress }));
    if (!atOnce) await responses.at(-1);
  }
  const all = await Promise.all(responses);
  for (const { status, headers } of all)
    assert.ok(status === 200 || (status === 429 && headers['retry-after'] > 0), `${status}`);
  return all.filter(({ status }) => status === 200).map(({ text }) => text);
}

/** What a replica serves, over enough connections to fill the cache of each worker. */
async function news({ direct }) {
  const pages = await Promise.all(Array.from({ length: 8 }, () => send(direct, '/news/')));
  return [...new Set(pages.map(({ text }) => text))].join();
}

const isCurrent = (replica) =>
  until(`${replica.name} to serve version ${version}`, async () => (await news(replica)) === String(version));
/** Which replica answers over HTTPS, and with which certificate. */
async function visitSecurely() {
  const socket = tls.connect({
    host: '127.0.0.1',
    port: secureFront,
    servername: NAME,
    ca: fs.readFileSync(pebble.rootFile),
  });
  await once(socket, 'secureConnect', { signal: AbortSignal.timeout(30_000) });
  const { serialNumber } = socket.getPeerCertificate();
  const { status, text } = await send(secureFront, '/', {
    agent: undefined,
    createConnection: () => socket,
    headers: { host: NAME },
  });
  assert.equal(status, 200);
  return { replica: text, serialNumber };
}

async function assertOneCertificate() {
  const visits = [];
  for (let n = 0; n < 12; n++) visits.push(await visitSecurely());
  assert.deepEqual(new Set(visits.map(({ replica }) => replica)), new Set(['a', 'b']));
  assert.equal(new Set(visits.map(({ serialNumber }) => serialNumber)).size, 1);
  assert.deepEqual([pebble.orders(), pebble.issued()], [1, 1]);
}

const logged = ({ server }, pattern) => server.output.match(pattern)?.length ?? 0;

await check('check and explain do not connect to Redis', async () => {
  const connections = async () => Number(/total_connections_received:(\d+)/.exec(await redisCli('info', 'stats'))[1]);
  const before = await connections();
  assert.match(await ozoned('check', a), /is OK/);
  assert.match(await ozoned('explain', a, '/limited/'), /=> 200/);
  assert.equal(await connections(), before + 1);
});

await startServer(['haproxy', '-db', '-f', 'haproxy.cfg'], stats);
await Promise.all(replicas.map(startReplica));
await Promise.all(replicas.map(inRotation));

await check('three workers of two replicas order one certificate', async () => {
  for (const replica of replicas) {
    await until(`${replica.name} to have a certificate`, async () => {
      const { text } = await send(replica.direct, '/metrics');
      return /^ozoned_certificate_expiry_timestamp_seconds\S* [1-9]/m.test(text);
    });
  }
  await assertOneCertificate();
});

await check('the store keeps values, locks and buckets, and prefixes keep services apart', async () => {
  async function open(prefix) {
    let store;
    const xml = `<ocsigen><server><extension name="redismod"><redis url="unix://${root}/redis.sock" prefix="${prefix}"/></extension><host/></server></ocsigen>`;
    const server = await createServer({
      xml,
      extensions: [{ name: 'user', hooks: { onPreStart: (context) => (store = storeOf(context)) } }],
    });
    const heard = [];
    store.replicas.subscribe('topic', (message) => heard.push(message));
    return { server, store, heard };
  }
  const all = await Promise.all(['one:', 'one:', 'other:'].map(open));
  const [first, second, other] = all.map(({ store }) => store);
  assert.equal(await first.set('key', 'é\n'), true);
  assert.deepEqual([await second.get('key'), await other.get('key')], ['é\n', undefined]);
  await second.delete('key', 'another value');
  assert.equal(await first.set('key', 'new', { ifAbsent: true }), false);
  await second.delete('key', 'é\n');
  assert.equal(await first.set('key', '', { ifAbsent: true, seconds: 0.2 }), true);
  await until('the lock to expire', () => second.set('key', '', { ifAbsent: true }));
  assert.equal(await first.get('key'), '');
  await first.delete('key');
  assert.equal(await first.get('key'), undefined);

  for (const [tokens, seconds] of [
    [1, 3600],
    [3, 1000],
    [49, 1e30],
  ]) {
    const takes = Array.from({ length: tokens + 5 }, (_, n) =>
      [first, second][n % 2].replicas.take(`b${tokens}`, tokens, seconds),
    );
    const waits = (await Promise.all(takes)).filter((wait) => wait > 0);
    assert.equal(waits.length, 5);
    assert.ok(waits.every((wait) => wait <= Math.ceil((seconds * 1000) / tokens)));
  }
  assert.equal(await other.replicas.take('b1', 1, 3600), 0);
  await until('the bucket to be empty', () => first.replicas.take('refills', 2, 0.4));
  await until('the bucket to refill', async () => (await first.replicas.take('refills', 2, 0.4)) === 0);

  await first.replicas.publish('another topic', 'no');
  await first.replicas.publish('topic', 'a\nb');
  await other.replicas.publish('topic', 'own');
  await until('the messages', () => all.every(({ heard }) => heard.length > 0));
  assert.deepEqual(
    all.map(({ heard }) => heard),
    [['a\nb'], ['a\nb'], ['own']],
  );
  await Promise.all(all.map(({ server }) => server.close()));
});

await check('each client has one rate budget, which outlasts a reload', async () => {
  const client = newClient();
  const servers = await admitted(client);
  assert.equal(servers.length, BUDGET);
  assert.deepEqual(new Set(servers), new Set(['a', 'b']));
  assert.equal((await admitted(newClient(), { atOnce: true })).length, BUDGET);
  await ozoned('reload', b);
  assert.deepEqual(await admitted(client), []);
});

await check('a POST to one replica invalidates the cache of the other', async () => {
  for (const [writer, reader] of [replicas, replicas.toReversed()]) {
    await isCurrent(reader);
    await until('a hit', async () => (await send(reader.direct, '/news/')).headers['cache-status']?.includes('hit'));
    await send(writer.direct, '/news/', { method: 'POST' });
    await isCurrent(reader);
  }
});

await check('a replica that was cut off leaves no stale page, in its own cache or in the other', async () => {
  for (const [writer, reader] of [
    [a, b],
    [b, a],
  ]) {
    await redisCli('acl', 'setuser', 'b', 'off');
    await redisCli('client', 'kill', 'user', 'b');
    await redisIs(false, [b]);
    await isCurrent(b);
    const stale = version;
    await send(b.direct, '/news/');
    await send(writer.direct, '/news/', { method: 'POST' });
    if (reader === b) assert.equal(await news(b), String(stale));
    await redisCli('acl', 'setuser', 'b', 'on');
    await redisIs(true);
    await isCurrent(reader);
    await isCurrent(writer);
  }
});

await check('while Redis hangs, requests do not wait, budgets are local, and the log has two lines', async () => {
  const lines = () => [
    logged(a, /is unavailable: it does not answer; this replica/g),
    logged(a, /is available again/g),
  ];
  const before = lines();
  redis.child.kill('SIGSTOP');
  let remark;
  try {
    const time = async (count) => {
      const startedAt = performance.now();
      for (let n = 0; n < count; n++) assert.equal((await send(front, '/')).status, 200);
      return Math.round(performance.now() - startedAt);
    };
    const [first, later] = [await time(1), await time(100)];
    assert.ok(first < 5000 && later < 10_000, `${first} ms, then ${later} ms`);
    remark = `the first took ${first} ms, and the next 100 took ${later} ms`;
    const servers = await admitted();
    assert.equal(servers.filter((name) => name === 'b').length, BUDGET);
    assert.ok(servers.length >= 2 * BUDGET && servers.length < 3 * BUDGET);
    assert.match(
      await ozoned('status', a),
      /Redis at redis:\/\/127\.0\.0\.1:\d+\/1: unavailable \(it does not answer\)/,
    );
  } finally {
    redis.child.kill('SIGCONT');
  }
  await redisIs(true);
  await until('the line about the recovery', () => lines()[1] > before[1]);
  assert.deepEqual(lines(), [before[0] + 1, before[1] + 1]);
  assert.match(await ozoned('status', a), /Redis at \S+: connected/);
  assert.equal((await admitted()).length, BUDGET);
  return remark;
});

await check('a Redis that is full counts as down', async () => {
  await redisCli('config', 'set', 'maxmemory', '1');
  try {
    assert.equal((await send(b.direct, '/')).status, 200);
    const attempts = async () => Number(/errorstat_OOM:count=(\d+)/.exec(await redisCli('info', 'errorstats'))?.[1]);
    const recoveries = logged(b, /is available again/g);
    await until('two attempts to reconnect', async () => (await attempts()) >= 3);
    assert.match(await ozoned('status', b), /unavailable \(.*OOM/);
    assert.equal(logged(b, /is available again/g), recoveries);
  } finally {
    await redisCli('config', 'set', 'maxmemory', '0');
  }
  await redisIs(true);
});

await check(
  'after a FAILOVER, Redis is down until its address leads to the new primary, and no page stays stale',
  async () => {
    const cli = (port, ...words) => run('redis-cli', ['-p', String(port), ...words]);
    const servers = [];
    async function startNode(...flags) {
      const port = await freePort();
      const own = ['--port', String(port), '--dbfilename', `${port}.rdb`, '--repl-diskless-sync-delay', '0'];
      servers.push(await startServer(['redis-server', '--bind', '127.0.0.1', '--save', '', ...own, ...flags], port));
      await cli(port, 'acl', 'setuser', 'a', 'on', '>a', ...RIGHTS.split(' '));
      return port;
    }
    // Like a name, this proxy leaves established connections where they are.
    let primary = await startNode();
    const proxy = net.createServer((socket) => {
      const onward = net.connect(primary, '127.0.0.1').on('error', () => socket.destroy());
      socket.on('error', () => onward.destroy());
      socket.pipe(onward).pipe(socket);
    });
    await once(proxy.listen(0, '127.0.0.1'), 'listening');
    try {
      const standby = await startNode('--replicaof', '127.0.0.1', String(primary));
      const pair = [];
      for (const name of ['c', 'd']) {
        const replica = { name, direct: await freePort() };
        // No rate limit, whose writes would reveal the failover.
        write({
          [`${name}.conf`]: String.raw`<ocsigen><server>
  <port>127.0.0.1:${replica.direct}</port><workers>1</workers><datadir>${name}/data</datadir>
  <extension name="cachemod"/><extension name="revproxy"/><extension name="statusmod"/>
  <extension name="redismod"><redis url="redis://a:a@127.0.0.1:${proxy.address().port}"/></extension>
  <host>
    <metrics path="metrics"/>
    <cache><revproxy suburl="(.*)" dest="http://127.0.0.1:${upstream.address().port}/\1"/></cache>
  </host>
</server></ocsigen>`,
        });
        await startReplica(replica);
        servers.push(replica.server);
        pair.push(replica);
      }
      const [writer, reader] = pair;
      await redisIs(true, pair);
      await until('the standby to be in sync', async () =>
        /state=online/.test(await cli(primary, 'info', 'replication')),
      );
      await until('its link', async () => /master_link_status:up/.test(await cli(standby, 'info', 'replication')));

      assert.match(await cli(primary, 'failover'), /OK/);
      await until('the promotion', async () => /^master/.test(await cli(standby, 'role')));
      await redisIs(false, pair);
      await until('the cause', async () => /unavailable \(READONLY/.test(await ozoned('status', reader)));
      await isCurrent(reader);
      await send(writer.direct, '/news/', { method: 'POST' });
      assert.equal(await news(reader), String(version - 1));

      primary = standby;
      await redisIs(true, pair);
      await isCurrent(reader);
      await send(writer.direct, '/news/', { method: 'POST' });
      await isCurrent(reader);
    } finally {
      proxy.close();
      for (const { child } of servers) child.kill('SIGTERM');
      await Promise.all(servers.map(({ closed }) => closed));
    }
  },
);

await check('the password is in no log and no status', async () => {
  for (const replica of replicas) {
    const text = replica.server.output + (await ozoned('status', replica));
    for (const spelling of [PASSWORD, encodeURIComponent(PASSWORD)]) assert.ok(!text.includes(spelling));
  }
});

await check('no request fails in a rolling restart, while Redis stops and starts again', async () => {
  const wrk = (...flags) => start(['wrk', '-t1', '-d120s', '--timeout', '10s', ...flags, `http://127.0.0.1:${front}/`]);
  const loads = [wrk('-c16'), wrk('-c2', '-H', 'Connection: close')];
  async function restart(replica, { keepsDisk }) {
    replica.server.child.kill('SIGTERM');
    assert.equal(await replica.server.closed, 0);
    if (!keepsDisk) fs.rmSync(`${root}/${replica.name}/data`, { recursive: true });
    await startReplica(replica);
    await inRotation(replica);
    await assertOneCertificate();
  }
  try {
    await restart(a, { keepsDisk: false });
    redis.child.kill('SIGTERM');
    await redis.closed;
    await redisIs(false);
    await restart(b, { keepsDisk: true });
    await redisIs(false);
    redis = await startRedis();
    await redisIs(true);
    await restart(a, { keepsDisk: false });
    for (const { child } of loads) assert.equal(child.exitCode, null, 'wrk ended too early');
  } finally {
    for (const { child } of loads) child.kill('SIGINT');
    await Promise.all(loads.map(({ closed }) => closed));
  }
  const reports = loads.map(({ output }) => readWrk(output));
  for (const [index, { requests, failed }] of reports.entries())
    assert.ok(requests > 100 && failed === 0, loads[index].output);
  assert.equal((await admitted()).length, BUDGET);
  return `${reports[0].requests} requests on lasting connections, and ${reports[1].requests} on new ones`;
});

finish();
