import fs from 'node:fs';
import { expect, test } from 'vitest';
import { LogFilePool } from '../../dist/src/base/logging/log-file-pool.js';
import { maskAddress, parameterRemover } from '../../dist/src/base/logging/redact.js';
import { withLogFileProblems } from '../../dist/src/config/check-log-files.js';
import { readConfiguration } from '../../dist/src/config/configuration.js';
import { conf, running } from '../process/running.js';
import { eventually } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { configuration, site } from '../support/site.js';

const lines = (file) => fs.readFileSync(file, 'utf8').split('\n').slice(0, -1);
const targets = (log) => (Array.isArray(log) ? log : lines(log)).map((line) => JSON.parse(line).target);

test('a request is logged once: by the host that answers, else by the first that it passed, else by the server', async () => {
  const { root, get, server, accessLog } = await site({
    loads: ['staticmod'],
    files: { 'a/a': '', 'b/b': '', 'c/c': '', 'd/d': '' },
    hosts: `<host hostfilter="*.x.test"><accesslog file="@ROOT@/log/first"/><static dir="@ROOT@/a"/></host>
      <host hostfilter="b.x.test"><accesslog file="@ROOT@/log/second"/><static dir="@ROOT@/b"/></host>
      <host hostfilter="shared.test"><accesslog file="@ROOT@/log/second"/></host>
      <host hostfilter="quiet.test"><accesslog format="off"/></host>
      <host><static dir="@ROOT@/c"/></host>
      <host hostfilter="late.test"><accesslog file="@ROOT@/log/late"/><static dir="@ROOT@/d"/></host>`,
  });
  for (const path of ['/a', '/b', '/c', '/none', '/%zz']) await get(path, { headers: { host: 'b.x.test' } });
  for (const host of ['shared.test', 'quiet.test', 'else.test', 'late.test']) await get(`http://${host}/c?${host}`);
  await server.close();
  expect(targets(`${root}/log/first`)).toEqual(['/a', '/c', '/none', '/%zz']);
  expect(targets(`${root}/log/second`)).toEqual(['/b', expect.stringContaining('shared.test')]);
  expect(targets(`${root}/log/late`)).toEqual([]);
  expect(targets(accessLog).map((target) => target.split('?')[1])).toEqual(['else.test', 'late.test']);
});

test("a host inherits the server's attributes but not `off`, and its log is not served", async () => {
  const { root, get, server } = await site({
    loads: ['staticmod'],
    server: '<accesslog format="off" omit="key" mask="true"/>',
    host: '<accesslog file="@ROOT@/a.log" omit="token"/><static dir="@ROOT@"/>',
  });
  const { status } = await get('/a.log?key=1&a=2&token=3', { headers: { referer: 'http://r.test/?token=4' } });
  await server.close();
  expect(status).toBeOneOf([403, 404]);
  expect(lines(`${root}/a.log`).map((line) => JSON.parse(line))).toMatchObject([
    { target: '/a.log?a=2', referer: 'http://r.test/', remoteAddress: '127.0.0.0' },
  ]);
});

test('rotated copies of a log are not served', async () => {
  const names = ['a.log.1', 'a.log.2.gz', 'a.log-20260301', 'b.log.1'];
  const { get } = await site({
    loads: ['staticmod'],
    files: Object.fromEntries(names.map((name) => [name, 'x'])),
    host: '<accesslog file="@ROOT@/a.log"/><static dir="@ROOT@"/>',
  });
  const served = await Promise.all(names.map(async (name) => (await get(`/${name}`)).status === 200));
  expect(served).toEqual([false, false, false, true]);
});

test("a JSON line has the request's id", async () => {
  const handle = ({ id }) => ({ kind: 'found', response: () => ({ body: id }) });
  const extensions = [{ name: 'id', tags: { id: { create: () => ({ handle }) } } }];
  const { get, accessLog } = await site({ extensions, host: '<id/>' });
  const { body } = await get('/');
  expect(JSON.parse(accessLog[0]).id).toBe(body);
});

test.each([
  ['/token=1/x', '/token=1/x'],
  ['/?tokens=1&a=token&b=%zz', '/?tokens=1&a=token&b=%zz'],
  ['/?token=1&a=1&token=2&token', '/?a=1'],
  ['/?TOKEN=1&%74oken=2&%2574oken=3&+token=4&token%00x=5', '/'],
  ['/?token[]=1&token%5Ba%5D=2&api.key=3&api+key=4&api[key=5', '/'],
  ['/?a=1;token=2&b=3', '/?b=3'],
  ['/?next=%2Fx%3Ftoken%3D1&next=/y?token=2&next=%2Fz', '/?next=%2Fz'],
  ['http://r.test/#token=1&a=2', 'http://r.test/#a=2'],
  ['/?utm_source=1&utm=2&cl%C3%A9=3', '/?utm=2'],
])('omit turns %s into %s', (url, expected) => {
  expect(parameterRemover(['token', 'api_key', 'utm_*', 'clé'])(url)).toBe(expected);
});

test.each([
  ['192.0.2.77', '192.0.2.0'],
  ['2001:db8:a:b:c:d:e:f', '2001:db8:a::'],
  ['2001::3:4:5:6:7:8', '2001:0:3::'],
  ['fe80::1%eth0', 'fe80::'],
  ['::1', '::'],
  ['', ''],
])('mask turns %s into %s', (address, expected) => expect(maskAddress(address)).toBe(expected));

test.each([
  ['<accesslog file="off"/>', 'write format="off"'],
  ['<accesslog file="stdout"/>', 'standard output'],
  ['<accesslog file="@ROOT@/$host.log"/>', 'not a template'],
  ['<accesslog file="@ROOT@"/>', /:6:\d+: cannot write the log/],
  ['<accesslog>a.log</accesslog>', 'Use attributes'],
  ['<accesslog omit="token="/>', 'not the name of a parameter'],
  ['<accesslog/><accesslog/>', 'one <accesslog> at most'],
])('%s is refused', (host, message) => expect(site({ host })).rejects.toThrow(message));

test.each([
  ['<accesslog file="a.log"/>', 'not in <logdir>'],
  ['<accesslog file="./a.log" format="off"/>', 'nothing is written'],
  ['<accesslog format="combined"/>', 'two formats'],
])('%s draws a warning', (host, message) => {
  const xml = configuration({ server: '<logdir>log</logdir><accesslog file="log/all.log"/>', host });
  expect(readConfiguration({ file: 'o.conf', xml }).warnings).toMatchObject([
    { message: expect.stringContaining(message) },
  ]);
});

test('a path that cannot work is found without creating anything', async () => {
  const root = tempTree({ file: '', 'folder/': '' });
  const hosts = ['new/deep/a.log', 'file/a.log', 'folder'].map(
    (path) => `<host><accesslog file="${root}/${path}"/></host>`,
  );
  const xml = configuration({ hosts: hosts.join('\n') });
  const { problems } = await withLogFileProblems(readConfiguration({ file: 'o.conf', xml }));
  expect(problems.map(({ message }) => message.split(root)[1].split(':')[0])).toEqual(['/file/a.log', '/folder']);
  expect(fs.readdirSync(root).sort()).toEqual(['file', 'folder']);
});

test.runIf(process.platform === 'linux')('many files take few descriptors, and lose and reorder no line', async () => {
  const root = tempTree();
  const losses = [];
  const pool = new LogFilePool((error) => losses.push(error));
  const files = Array.from({ length: 400 }, (_, index) => ({ path: `${root}/${index}` }));
  const isOurs = (fd) =>
    fs.existsSync(`/proc/self/fd/${fd}`) && fs.readlinkSync(`/proc/self/fd/${fd}`).startsWith(root);
  const open = () => fs.readdirSync('/proc/self/fd').filter(isOurs).length;
  (await pool.prepare(files)).commit();
  for (const line of ['1\n', '2\n']) for (const file of files) pool.write(file, line);
  await eventually(() => expect([lines(`${root}/399`), open()]).toEqual([['1', '2'], 128]));
  await pool.close();
  expect(new Set(files.map(({ path }) => lines(path).join()))).toEqual(new Set(['1,2']));
  expect([losses, open()]).toEqual([[], 0]);
});

test("the command rotates a host's log, and keeps it through a failed reload and for a draining worker", async () => {
  const logging = (file) => ({ 'o.conf': conf('', `<accesslog file="${file}"/>`) });
  const server = await running({ files: logging('log/a.log') });
  const log = `${server.root}/log/a.log`;
  await server.get('/a.txt?1');
  await eventually(() => expect(lines(log)).toHaveLength(1));
  fs.renameSync(log, `${log}.1`);
  server.child.kill('SIGUSR2');
  await eventually(() => expect(lines(log)).toEqual([]));

  await server.write(logging('www/a.txt/b.log'));
  expect((await server.command('reload')).code).not.toBe(0);
  const events = await server.open('/events');
  await server.write(logging('log/b.log'));
  expect((await server.command('reload')).code).toBe(0);
  await server.get('/a.txt?2');
  events.destroy();
  await server.command('stop');
  const logs = [`${log}.1`, log, `${server.root}/log/b.log`];
  expect(logs.map(targets)).toEqual([['/a.txt?1'], ['/events'], ['/a.txt?2']]);
});
