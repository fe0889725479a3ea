import { execFile } from 'node:child_process';
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { describe, expect, test, vi } from 'vitest';
import { LogFolders } from '../../dist/src/base/logging/log-folders.js';
import { latestErrors } from '../../dist/src/users/doctor/latest-errors.js';
import { running } from '../process/running.js';
import { tempTree } from '../support/files.js';
import { configuration, site } from '../support/site.js';

const MAIN = fileURLToPath(new URL('../../dist/src/cli/main.js', import.meta.url));
const UID = process.geteuid();
const FILES = { 'home/ann/public_html/a.txt': 'a', 'home/bob/public_html/b.txt': 'b', 'home/eve/': '' };
const tag = (attributes = 'logs="@ROOT@/logs"') => `<userdirs homes="@ROOT@/home" ${attributes}/>`;
const read = (path) => (fs.existsSync(path) ? fs.readFileSync(path, 'utf8') : '');
const written = (path, pattern) => vi.waitFor(() => expect(read(path)).toMatch(pattern), { timeout: 20_000 });

async function host({ files, ...parts } = {}) {
  const server = await site({ loads: ['userconf'], host: tag(), files: { ...FILES, ...files }, ...parts });
  return { ...server, log: (name) => `${server.root}/logs/${name}` };
}

describe("users' logs", () => {
  test('a request is logged for the owner of the site, and for the server', async () => {
    const { get, log, accessLog } = await host();
    for (const url of ['/~nobody/', '/~eve/', '/~ann', '/~ann/a.txt?x=1', '/~bob/none']) await get(url);
    await written(
      log('ann/access.log'),
      /^127\.0\.0\.1 - - \[.*\] "GET \/~ann\/a.txt\?x=1 HTTP\/1.1" 200 1 "-" "-"\n$/,
    );
    await written(log('bob/access.log'), /^.*"GET \/~bob\/none HTTP\/1.1" 404 .*\n$/);
    expect(fs.readdirSync(log('')).sort()).toEqual(['ann', 'bob']);
    expect(['ann', 'ann/access.log'].map((name) => fs.statSync(log(name)).mode & 0o777)).toEqual([0o700, 0o600]);
    expect(accessLog).toHaveLength(5);
  });

  test("omit and mask hold, even if the server's own log is off", async () => {
    const { get, log } = await host({
      server: '<accesslog format="off" omit="token" mask="true"/>',
      host: `<accesslog omit="key"/>${tag()}`,
      files: { 'home/ann/.ocsigen': '<forbidden/>' },
    });
    await get('/~ann/a.txt?token=s&key=s&x=1', { headers: { referer: 'http://a.example/?token=s' } });
    await written(log('ann/access.log'), /^127\.0\.0\.0 .*a.txt\?x=1 .* "http:\/\/a.example\/" /);
    await written(log('ann/error.log'), /^\S+ 127\.0\.0\.0 GET \/~ann\/a.txt: 403: /);
  });

  test("an error in the user's rules is told, and one in the administrator's is not", async () => {
    const login = (file) => `<authbasic realm="r"><htpasswd file="${file}"/></authbasic>`;
    const { get, log } = await host({
      host: `${tag()}${login('@ROOT@/staff-passwords')}`,
      files: { 'home/ann/.ocsigen': login('gone') },
    });
    const headers = { authorization: 'Basic YTpi' };
    for (const name of ['ann', 'bob']) expect((await get(`/~${name}/none`, { headers })).status).toBe(500);
    await written(log('ann/error.log'), /500: \S+\.ocsigen:1:2: the password file \S+gone is missing\n$/);
    await written(log('bob/error.log'), /^[^\n]* GET \/~bob\/none: 500: [^/]*ask the administrator\n$/);
  });

  test("a text cannot forge an entry, and one about another's file is dropped", async () => {
    const handle = ({ siteLog, params }) => {
      siteLog.error(params.get('file'), params.get('text'));
      return { kind: 'next' };
    };
    const extensions = [{ name: 'tell', tags: { tell: { create: () => ({ handle }) } } }];
    const { get, log, root } = await host({ extensions, host: `${tag()}<tell/>` });
    await get(`/~ann/x?file=${root}/home/anna/s.php&text=secret`);
    await get(`/~ann/x?file=${root}/home/ann/s.php&text=one%0Atwo%1B[2J`);
    await written(log('ann/error.log'), /^\S+ \S+ GET \/~ann\/x: one\n {2}two \[2J\n$/);
  });

  test.each([
    [{ '.ocsigen': '<statik/>' }, 'a.txt', /500: \S+\.ocsigen:1:2: unknown tag <statik>.*\n +1 \| <statik/],
    [{ '.ocsigen': '\n<forbidden/>' }, 'a.txt', /403: \S+\.ocsigen:2:2: <forbidden> refuses it/],
    [{ '.ocsigen': '<forbidfile><extension ext="txt"/></forbidfile>' }, 'a.txt', /403: <forbidfile> covers \S+a\.txt/],
    [{ 'public_html/.htaccess': 'Require valid-user' }, 'a.txt', /403: \S+public_html\/\.htaccess closes its folder/],
    [{ 'public_html/l': { link: '../../bob/gone' } }, 'l', /^[^\n]*403: \S+: the symbolic link "l" [^/]*$/],
  ])('the reason is told for %j', async (own, path, reason) => {
    const files = Object.fromEntries(Object.entries(own).map(([name, entry]) => [`home/ann/${name}`, entry]));
    const { get, log } = await host({ files });
    await get(`/~ann/${path}`);
    await written(log('ann/error.log'), reason);
  });

  test('ozoned check finds a folder that cannot be used, and creates none', async () => {
    const conf = (logs) => configuration({ loads: ['userconf'], host: tag(`logs="@ROOT@/${logs}"`) });
    const root = tempTree({ ...FILES, file: '', 'bad.conf': conf('file'), 'good.conf': conf('logs') });
    const check = (name) => promisify(execFile)(process.execPath, [MAIN, 'check', '-c', `${root}/${name}`]);
    await expect(check('bad.conf')).rejects.toThrow(/bad.conf:6:\d+: cannot write logs in/);
    await check('good.conf');
    expect(fs.existsSync(`${root}/logs`)).toBe(false);
  });

  test('the logs are never served', async () => {
    const { get, log } = await host({ host: `${tag()}<static dir="@ROOT@"/>` });
    await get('/~ann/a.txt');
    await written(log('ann/access.log'), /200/);
    expect((await get('/logs/ann/access.log')).status).toBe(404);
  });

  test.each([
    ['logs=""', /leave "logs" out/],
    ['logs="true"', /Name a folder/],
    ['logs="~/logs"', /outside the homes/],
    [String.raw`logs="@ROOT@/\1/logs"`, /outside the homes/],
    ['logs="@ROOT@/users.log"', /does not name a folder/],
    ['logs="@ROOT@/home/ann/public_html/a.txt"', /:6:\d+: cannot write logs in/],
    ['logsize="1MB"', /needs "logs"/],
    ['logs="@ROOT@/logs" logsize="10"', /Give a unit/],
  ])('%s is refused', (attributes, message) => expect(host({ host: tag(attributes) })).rejects.toThrow(message));

  test('a folder that also holds the homes draws a warning', async () => {
    const { logs } = await host({ host: tag('logs="@ROOT@/home"') });
    expect(logs.map(({ msg }) => msg).join()).toMatch(/give the logs a folder of their own/);
  });

  test('several workers write one log, in which doctor finds the errors', async () => {
    const server = await running({ server: '<workers>2</workers>' });
    const conf = read(`${server.root}/o.conf`)
      .replace('<probe/>', tag())
      .replace('<workers>', '<extension name="userconf"/><workers>');
    server.write({ ...FILES, 'home/ann/.ocsigen': '<forbidden/>', 'o.conf': conf });
    await server.command('reload');
    await Promise.all(Array.from({ length: 20 }, (_, index) => server.get(`/~ann/${index}`)));
    await written(`${server.root}/logs/ann/access.log`, /^(.* 403 .*\n){20}$/);
    await written(`${server.root}/logs/ann/error.log`, /^(.*: 403: .*\n){20}$/);
    const lines = await latestErrors('ann', UID, process.platform === 'linux' ? undefined : `${server.root}/logs`);
    expect(lines.join('\n')).toMatch(
      new RegExp(`errors in ${server.root}/logs/ann/error.log:(\n.*: 403: .*){5}(\n\n|$)`),
    );
  });
});

describe('a folder of logs', () => {
  async function opened(files) {
    const path = `${tempTree(files)}/logs`;
    const losses = [];
    const folders = new LogFolders(({ message }) => losses.push(message));
    await folders.open({ path, maxFileSize: 1024 }, new Map([[path, {}]]));
    async function write(lines, destination = `ann/access.log:${UID}`) {
      folders.write(`${path}/${destination}`, lines);
      await folders.close();
    }
    return { path, losses, write };
  }

  test('a full log is renamed between two lines, and one earlier file is kept', async () => {
    const { path, write } = await opened();
    const lines = Array.from({ length: 35 }, (_, index) => `${String(index).padEnd(99)}\n`);
    await write(lines.slice(0, 5).join(''));
    await write(lines.slice(5).join(''));
    expect(fs.readdirSync(`${path}/ann`).sort()).toEqual([`.uid-${UID}`, 'access.log', 'access.log.1']);
    expect(read(`${path}/ann/access.log.1`)).toBe(lines.slice(20, 30).join(''));
    expect(read(`${path}/ann/access.log`)).toBe(lines.slice(30).join(''));
  });

  test('a log or a folder may be moved away without a signal', async () => {
    const { path, write } = await opened();
    for (const moved of [`${path}/ann/access.log`, `${path}/ann`, path]) {
      await write('old\n');
      fs.renameSync(moved, `${moved}-old`);
      await write('new\n');
      expect(read(`${path}/ann/access.log`)).toBe('new\n');
    }
  });

  test("a name's new account does not get the earlier one's logs", async () => {
    const earlier = `.uid-${UID + 1}`;
    const { path, write } = await opened({ [`logs/ann/${earlier}`]: '', 'logs/ann/access.log': 'old\n' });
    await write('new\n');
    expect([read(`${path}/ann/access.log`), read(`${path}/.ann${earlier}/access.log`)]).toEqual(['new\n', 'old\n']);
  });

  test.each([
    ['a link in place of the folder', { 'logs/ann': { link: '../other' } }, /not a folder/],
    [
      'a link in place of the log',
      { [`logs/ann/.uid-${UID}`]: '', 'logs/ann/access.log': { link: '../../other/x' } },
      /link/,
    ],
    ["another program's folder", { 'logs/ann/history.log': '' }, /not made by this server/],
  ])('%s is not written to', async (_, files, message) => {
    const { path, write, losses } = await opened({ 'other/': '', ...files });
    await write('line\n');
    expect(losses).toEqual([expect.stringMatching(message)]);
    expect([...fs.readdirSync(`${path}/../other`), read(`${path}/ann/access.log`)]).toEqual(['']);
  });

  test('a worker can choose neither the folder nor a file outside it', async () => {
    const { path, write } = await opened();
    await expect(new LogFolders().open({ path, maxFileSize: 1024 }, new Map())).rejects.toThrow(/no "logs" attribute/);
    for (const name of ['../access.log', '../x/access.log', 'ann/other', 'a/b/error.log'])
      await write('x\n', `${name}:${UID}`);
    expect(fs.readdirSync(`${path}/..`, { recursive: true })).toEqual(['logs']);
  });

  test('a folder that others can write to is refused', async () => {
    const path = tempTree();
    fs.chmodSync(path, 0o1777);
    const opening = new LogFolders().open({ path, maxFileSize: 1024 }, new Map([[path, {}]]));
    await expect(opening).rejects.toThrow(/writable by nobody else/);
  });
});
