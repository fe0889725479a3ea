// The configuration, and servers that are no working Redis. checks/replicas.js has the real one.
import dns from 'node:dns';
import { once } from 'node:events';
import net from 'node:net';
import { storeOf } from 'ozoned/toolkit';
import { expect, onTestFinished, test, vi } from 'vitest';
import { parseAddress } from '../../dist/extensions/redismod/address.js';
import { refusal } from '../chain/steps.js';
import { blocksOf } from '../docs/pages.js';
import { eventually, ozoned, serve } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { configuration, site } from '../support/site.js';

const redismod = (inside) => `<extension name="redismod">${inside}</extension>`;
const limited = (redis) => ({
  loads: ['ratelimit', 'statusmod', 'staticmod'],
  server: redismod(`<redis ${redis}/>`),
  host: '<metrics path="metrics"/><ratelimit requests="2" seconds="3600"/><static dir="@ROOT@"/>',
});

async function peer(onConnection) {
  const sockets = [];
  const server = net.createServer((socket) => {
    sockets.push(socket.on('error', () => {}));
    onConnection(socket);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return { sockets, place: `127.0.0.1:${server.address().port}` };
}

/** Answers what an idle connection sends. Once demoted, it refuses writes and nothing else, as Redis does. */
async function standIn() {
  const redis = { isDemoted: false, published: [] };
  const bulk = (text) => `$${text.length}\r\n${text}\r\n`;
  function reply([name, channel, message]) {
    if (redis.isDemoted && ['DEL', 'EVAL'].includes(name)) return '-READONLY a replica\r\n';
    if (name.toUpperCase() === 'SUBSCRIBE') return `>3\r\n${bulk('subscribe')}${bulk(channel)}:1\r\n`;
    if (name === 'PUBLISH') redis.published.push(message);
    return name === 'HELLO' ? '%0\r\n' : ':0\r\n';
  }
  const { place } = await peer((socket) =>
    socket.on('data', (data) => {
      const commands = data.toString().split(/\*\d+\r\n/);
      for (const command of commands.slice(1)) socket.write(reply(command.split('\r\n').filter((_, n) => n % 2)));
    }),
  );
  return Object.assign(redis, { port: place.split(':')[1] });
}

const redisIs = (up, get) =>
  eventually(async () => expect((await get('/metrics')).body).toContain(`\nozoned_redis_up ${Number(up)}\n`));

function mockLookup() {
  const lookup = vi.spyOn(dns.promises, 'lookup');
  onTestFinished(() => lookup.mockRestore());
  return lookup;
}
const LOOPBACK = [{ address: '127.0.0.1', family: 4 }];

test.each([
  ['redis://cache', { label: 'redis://cache:6379', socket: { host: 'cache', port: 6379, tls: false }, database: 0 }],
  ['redis://:a%2Fb@[::1]:7/3', { label: 'redis://[::1]:7/3', socket: { host: '::1' }, database: 3, password: 'a/b' }],
  ['rediss://ann:x@cache/', { socket: { tls: true, servername: 'cache' }, username: 'ann', password: 'x' }],
  ['unix://:x@/run/a%20b', { label: 'unix:///run/a%20b', socket: { path: '/run/a b' }, password: 'x' }],
])('%s is an address', (url, address) => {
  expect(parseAddress(url)).toMatchObject(address);
});

test.each([
  ['url="http://:sesame@cache"', 'expected redis://'],
  ['url="redis://:sesame@cache/first"', 'expected redis://'],
  ['url="redis://:sesame/2@cache"', 'expected redis://'],
  ['url="unix://:sesame@cache/socket"', 'expected redis://'],
  ['url="redis://:sesame@cache?db=1"', 'it takes no "?"'],
  ['url="redis://:sesame%@cache"', 'bad percent escape'],
  ['url="redis://sesame@cache"', 'there is no password'],
  ['url="redis://:sesame@cache" passwordfile="@ROOT@/empty"', 'the URL has a password too'],
  ['url="redis://cache" passwordfile="@ROOT@/empty"', 'is empty'],
  ['url="redis://cache" passwordfile="@ROOT@/absent"', 'no such file'],
  ['url="redis://:sesame@cache" prefx="a"', 'Did you mean "prefix"'],
  [`url="redis://:${'sesame'.repeat(30)}@cache" prefx="a"`, 'Did you mean "prefix"'],
  ['url="redis://:sesame@cache"/><redis url="redis://:sesame@other"', 'takes one <redis>'],
  ['url="redis://:sesame@cache" <', 'site.conf:4:'],
])('<redis %s/> is refused without showing a password', async (attributes, expected) => {
  const message = await refusal({ files: { empty: '\n' }, server: redismod(`<redis ${attributes}/>`) });
  expect(message).toContain(expected);
  expect(message).not.toContain('sesame');
});

test.each([
  ['closes the connection', (socket) => socket.destroy(), /closed|ECONNRESET|EPIPE/],
  ['never answers', () => {}, /it does not answer/],
  ['is no Redis', (socket) => socket.on('data', () => socket.end('HTTP/1.1 400 Bad Request\r\n\r\n')), /./],
  [
    'quotes the password',
    (socket) => socket.on('data', () => socket.write("-ERR sesame is unknown, with args beginning with: 'sesa'\r\n")),
    /: ERR \*\*\* is unknown;/,
  ],
])('when the server %s, ozoned starts, keeps local budgets, tries again and warns once', async (_, behave, reason) => {
  const { place, sockets } = await peer(behave);
  const { get, logs } = await site({ files: { a: 'a' }, ...limited(`url="redis://:sesame@${place}"`) });
  for (const status of [200, 200, 429]) expect((await get('/a')).status).toBe(status);
  await eventually(() => expect(sockets.length).toBeGreaterThan(1));
  expect((await get('/metrics')).body).toContain('\nozoned_redis_up 0\n');
  expect(logs).toMatchObject([{ level: 'warn', msg: expect.stringContaining(`redis://${place} is unavailable`) }]);
  expect(logs[0].msg).toMatch(reason);
  expect(logs[0].msg).not.toContain('sesa');
});

test('an idle worker notices a demoted primary, resolves the name again, and announces the gap', async () => {
  const redis = await standIn();
  const lookup = mockLookup().mockResolvedValue(LOOPBACK);
  const { get, logs } = await site(limited(`url="redis://localhost:${redis.port}"`));
  await redisIs(true, get);
  redis.isDemoted = true;
  await redisIs(false, get);
  await eventually(() => expect(logs[0].msg).toContain('is unavailable: READONLY'));
  expect(redis.published).not.toContain('gap');
  redis.isDemoted = false;
  await eventually(() => expect(redis.published).toContain('gap'));
  await redisIs(true, get);
  expect(lookup.mock.calls.length).toBeGreaterThan(1);
});

test('a slow name server does not hold up the start, and its late answer is used', async () => {
  const { port } = await standIn();
  let answer;
  const lookup = mockLookup().mockImplementation(() => new Promise((resolve) => (answer = resolve)));
  const { get, logs } = await site(limited(`url="redis://localhost:${port}"`));
  await redisIs(false, get);
  await eventually(() => expect(logs[0].msg).toContain('the name server has not answered yet'));
  answer(LOOPBACK);
  await redisIs(true, get);
  expect(lookup).toHaveBeenCalledTimes(1);
});

test('a name that does not resolve is tried again', async () => {
  const { port } = await standIn();
  mockLookup().mockRejectedValueOnce(new Error('getaddrinfo EAI_AGAIN')).mockResolvedValue(LOOPBACK);
  const { get, logs } = await site(limited(`url="redis://localhost:${port}"`));
  await redisIs(true, get);
  expect(logs[0].msg).toContain('is unavailable: getaddrinfo EAI_AGAIN');
});

test('the store rejects with the cause, and the password file is never served', async () => {
  let store;
  const extensions = [{ name: 'user', hooks: { onPreStart: (context) => (store = storeOf(context)) } }];
  const parts = limited('url="unix://@ROOT@/absent" passwordfile="@ROOT@/password"');
  const { get } = await site({ files: { password: 'sesame' }, extensions, ...parts });
  await expect(store.get('key')).rejects.toThrow(/is unavailable: .*ENOENT/);
  expect((await get('/password')).status).toBe(404);
});

test('check and explain connect to nothing, and status shows an outage', async () => {
  const { place, sockets } = await peer((socket) => socket.destroy());
  const root = tempTree({ 'a.conf': configuration(limited(`url="redis://:sesame@${place}"`)).replace('@ROOT@', '.') });
  expect(await ozoned(['check', '-c', 'a.conf'], root)).toMatchObject({ code: 0 });
  expect((await ozoned(['explain', '-c', 'a.conf', '/'], root)).output).toContain('has 2 requests');
  expect(sockets).toEqual([]);
  await serve(['-c', 'a.conf'], root);
  const { code, output } = await ozoned(['status', '-c', 'a.conf'], root);
  expect(code).toBe(0);
  expect(output).toContain(`Redis at redis://${place}: unavailable (`);
});

test("the manual's example loads", async () => {
  const root = tempTree({ 'a.conf': blocksOf('docs/extensions/redismod.md')[0].text });
  expect(await ozoned(['check', '--strict', '-c', 'a.conf'], root)).toMatchObject({ code: 0 });
});
