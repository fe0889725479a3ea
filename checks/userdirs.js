// <userdirs> for real accounts, with the server dropping root. Needs root, php-fpm, fcgiwrap, htpasswd (apache2-utils),
// setfacl (acl) and chromium. It uses accounts that every Debian has, with homes in a temporary folder.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { check, finish, MAIN, PROJECT, root, run, start, startOzoned, until, write } from '../bench/harness.js';
import { launchChromium } from './support/chromium.js';

if (process.getuid() !== 0) {
  console.log('skipped: only root can run programs under several accounts');
  process.exit(0);
}

const SERVER = 'www-data';
const USERS = ['daemon', 'games'];
const ids = {};
for (const name of [SERVER, ...USERS]) {
  ids[name] = { uid: Number(await run('id', ['-u', name])), gid: Number(await run('id', ['-g', name])) };
}
const home = (user, name = '') => path.join(root, 'homes', user, name);
const template = (name) => fs.readFileSync(path.join(PROJECT, 'etc', name), 'utf8');
const setting = (unit, name) => new RegExp(`^${name}=(.*)`, 'm').exec(template(unit))[1];

const PHP = `<?php /* SOURCE */ echo json_encode([
  'uid' => posix_geteuid(), 'user' => $_SERVER['REMOTE_USER'] ?? '', 'query' => $_SERVER['QUERY_STRING'],
  'body' => file_get_contents('php://input')]);`;
const CGI = String.raw`#!/bin/sh
# SOURCE
printf 'Content-Type: application/json\r\n\r\n{"uid":%s,"user":"%s","query":"%s","body":"%s"}' \
  "$(id -u)" "$REMOTE_USER" "$QUERY_STRING" "$(head -c "$((CONTENT_LENGTH))")"`;
const RULES = String.raw`<site path="club">
  <authbasic realm="Club"><htpasswd file=".htpasswd"/></authbasic>
</site>
<rewrite regexp="blog/([a-z]+)" url="front.php?page=\1" continue="true"/>`;

/** Gives a user a new home with a site that works. */
async function publish(user) {
  fs.rmSync(home(user), { recursive: true, force: true });
  const files = {
    '.ocsigen': RULES,
    'public_html/index.html': `<!doctype html><title>${user}</title>`,
    'public_html/club/list.txt': 'members',
    'public_html/docs/page.html': 'page',
    'public_html/front.php': PHP,
    'public_html/private.php': "<?php require __DIR__ . '/../secret.php';",
    'public_html/old.phtml': PHP,
    'public_html/LOUD.PHP': PHP,
    'secret.php': '<?php echo "included";',
  };
  for (const folder of ['public_html', 'public_html/club']) {
    Object.assign(files, { [`${folder}/id.php`]: PHP, [`${folder}/id.cgi`]: CGI });
  }
  write(Object.fromEntries(Object.entries(files).map(([name, text]) => [`homes/${user}/${name}`, text])));
  await run('htpasswd', ['-cbB', home(user, '.htpasswd'), 'member', 'example']);
  await run('chown', ['-R', `${user}:`, home(user)]);
  await shell(user, 'chmod 711 .; chmod 600 secret.php; chmod 755 public_html/id.cgi public_html/club/id.cgi');
}

const asUser = (user) => ({ ...ids[user], cwd: home(user), env: { PATH: process.env.PATH, HOME: home(user) } });

/** Runs a command in a user's home, and waits until the server's file cache would see what it has changed. */
async function shell(user, command, account = user) {
  await run('bash', ['-ec', command], { ...asUser(user), ...(account === 'root' && { uid: 0, gid: 0 }) });
  await sleep(20);
}

process.umask(0o022);
for (const user of USERS) await publish(user);
for (const folder of ['php', 'cgi']) fs.mkdirSync(path.join(root, folder));

const pools = USERS.map((user) =>
  template('php-fpm-pool.conf')
    .replaceAll('@USER@', user)
    .replaceAll('@SERVER@', SERVER)
    .replaceAll('/run/php/', `${root}/php/`),
);
// Like Debian's default pool, which also has a link of another name.
pools.push(`[www]\nuser = ${SERVER}\nlisten = ${root}/php/default.sock\nlisten.owner = ${SERVER}\nlisten.group = ${SERVER}
pm = ondemand\npm.max_children = 1`);
write({ 'fpm.conf': `[global]\nerror_log = ${root}/fpm.log\n${pools.join('\n')}` });
// Debian puts the version in the name.
const fpmName = fs.readdirSync('/usr/sbin').find((name) => /^php-fpm[\d.]*$/.test(name)) ?? 'php-fpm';
const fpm = start([fpmName, '--nodaemonize', '--fpm-config', `${root}/fpm.conf`]);
await until('php-fpm to listen', () => {
  assert.equal(fpm.child.exitCode, null, `php-fpm ended: ${fpm.output}`);
  return USERS.every((user) => fs.existsSync(`${root}/php/${user}.sock`));
});

// What systemd does with the two units: it binds the socket, and starts the command with that as its input.
for (const user of USERS) {
  const [bound, socket] = [`${root}/cgi/new`, `${root}/cgi/${user}.sock`];
  const listener = net.createServer();
  await once(listener.listen(bound), 'listening');
  const owner = setting('ozoned-cgi@.socket', 'SocketUser').replace('%i', user);
  fs.chownSync(bound, ids[owner].uid, ids[SERVER].gid);
  fs.chmodSync(bound, setting('ozoned-cgi@.socket', 'SocketMode'));
  const command = setting('ozoned-cgi@.service', 'ExecStart').split(' ');
  start(command, { ...ids[user], stdio: [listener._handle.fd, 'pipe', 'pipe'] });
  // Closing removes the name that was bound.
  fs.renameSync(bound, socket);
  await once(listener.close(), 'close');
}

const userdirs = (more = '') =>
  String.raw`<userdirs homes="${root}/homes" php="unix:${root}/php/\1.sock" cgi="unix:${root}/cgi/\1.sock" ${more}/>`;
const server = await startOzoned(
  `<user>${SERVER}</user>
  <host hostfilter="*.users.test">${userdirs('domain="users.test"')}</host>
  <host hostfilter="127.0.0.1">${userdirs()}</host>`,
  { loads: ['userconf'] },
);
fs.chmodSync(path.join(root, server.conf), 0o600);

const MEMBER = { authorization: `Basic ${btoa('member:example')}` };

async function get(url, options) {
  const response = await fetch(server.url + url, {
    redirect: 'manual',
    signal: AbortSignal.timeout(30_000),
    ...options,
  });
  return { status: response.status, body: await response.text() };
}

async function json(url, options) {
  const { status, body } = await get(url, options);
  assert.equal(status, 200, `${url}: ${body}\n${server.output}`);
  return JSON.parse(body);
}

for (const script of ['id.php', 'id.cgi']) {
  await check(`${script} runs under each user's own account, with the query and the body`, async () => {
    for (const user of USERS) {
      const expected = { uid: ids[user].uid, user: '', query: 'a=1', body: 'hello' };
      assert.deepEqual(await json(`/~${user}/${script}?a=1`, { method: 'POST', body: 'hello' }), expected);
    }
  });

  await check(`a password applies before ${script}, which gets REMOTE_USER`, async () => {
    const url = `/~games/club/${script}`;
    for (const spelling of [url, `${url}/more`, `/~games//club/${script}`, `/~games/%63lub/${script}`]) {
      assert.equal((await get(spelling)).status, 401, spelling);
    }
    assert.equal((await get(url, { headers: { authorization: `Basic ${btoa('member:wrong')}` } })).status, 401);
    assert.equal((await json(url, { headers: MEMBER })).user, 'member');
    assert.equal((await json(`/~games/${script}`, { headers: { ...MEMBER, 'remote-user': 'member' } })).user, '');
  });
}

await check('a rewrite leads to a front controller', async () => {
  assert.deepEqual(await json('/~games/blog/hello'), { uid: ids.games.uid, user: '', query: 'page=hello', body: '' });
});

await check('a PHP page includes a file that only its user can read', async () => {
  assert.deepEqual(await get('/~games/private.php'), { status: 200, body: 'included' });
});

await check("no other user can connect to a user's sockets", async () => {
  const connect = `net.connect(process.argv[1]).on('connect', () => process.exit()).on('error', (e) => console.log(e.code))`;
  for (const socket of [`${root}/php/games.sock`, `${root}/cgi/games.sock`]) {
    assert.equal(await run(process.execPath, ['-e', connect, socket], ids.daemon), 'EACCES\n');
    assert.equal(await run(process.execPath, ['-e', connect, socket], ids[SERVER]), '');
  }
});

await check("a script is not sent to another account's pool, by its name or through a link", async () => {
  for (const name of ['default', 'linked', 'borrowed']) write({ [`homes/${name}/public_html/id.php`]: PHP });
  await run('chown', ['-R', 'daemon:', home('default'), home('linked'), home('borrowed')]);
  fs.symlinkSync('default.sock', `${root}/php/linked.sock`);
  fs.symlinkSync('games.sock', `${root}/php/borrowed.sock`);
  for (const name of ['default', 'linked', 'borrowed']) {
    assert.equal((await get(`/~${name}/id.php`)).status, 403, name);
    await until('the reason to be logged', () => server.output.includes(`${name}.sock is not used`));
  }
});

await check("a socket of the server's account with mode 600 is used, with a warning", async () => {
  const socket = `${root}/php/daemon.sock`;
  fs.chownSync(socket, ids[SERVER].uid, ids[SERVER].gid);
  fs.chmodSync(socket, 0o600);
  assert.equal((await json('/~daemon/id.php')).uid, ids.daemon.uid);
  await until('the warning', () => /daemon\.sock belongs to the server's account.*listen\.owner/.test(server.output));
});

await check('a script of another owner never runs, in place or behind a link', async () => {
  const mark = home('games', 'ran');
  write({
    'homes/games/public_html/foreign.php': `<?php /* SOURCE */ touch('${mark}');`,
    'homes/games/public_html/foreign.cgi': `#!/bin/sh\n# SOURCE\ntouch ${mark}\nprintf 'Status: 200\\r\\n\\r\\n'`,
  });
  for (const type of ['php', 'cgi']) {
    const script = `public_html/foreign.${type}`;
    await shell('games', `ln -s foreign.${type} public_html/link.${type}`);
    for (const owner of ['daemon', 'root']) {
      await shell('games', `chown ${owner} ${script}; chmod 755 ${script}`, 'root');
      for (const name of [`foreign.${type}`, `foreign.${type}/more`, `link.${type}`]) {
        const { status, body } = await get(`/~games/${name}`);
        assert.ok([403, 404].includes(status) && !body.includes('SOURCE'), `${name} of ${owner}: ${status}`);
      }
    }
    assert.ok(!fs.existsSync(mark));
    await shell('games', `chown games ${script}`, 'root');
    assert.equal((await get(`/~games/foreign.${type}`)).status, 200);
    fs.rmSync(mark);
  }
});

await check("a script's source is never sent", async () => {
  await shell('games', 'cd public_html; cp id.cgi plain.cgi; chmod 644 plain.cgi; ln -s id.php alias.txt');
  const names = [
    'id.php',
    'id.php/',
    'id.ph%70',
    'id.php%00',
    'id.php.',
    'LOUD.PHP',
    'old.phtml',
    'plain.cgi',
    'alias.txt',
  ];
  for (const name of names) assert.doesNotMatch((await get(`/~games/${name}`)).body, /SOURCE/, name);
  await shell('games', `echo '<static dir="."/><static regexp="raw" dest="id.php"/>' > .ocsigen`);
  for (const name of [...names, 'raw']) assert.doesNotMatch((await get(`/~games/${name}`)).body, /SOURCE/, name);
});

/** The command, from a copy if the project lies where other accounts cannot read. */
const main = await run(process.execPath, [MAIN, '--version'], ids.games).then(
  () => MAIN,
  () => {
    for (const name of ['package.json', 'dist', 'node_modules']) {
      fs.cpSync(path.join(PROJECT, name), path.join(root, 'project', name), { recursive: true });
    }
    return path.join(root, 'project', path.relative(PROJECT, MAIN));
  },
);

async function doctor(...args) {
  const running = start([process.execPath, main, 'doctor', ...args], asUser('games'));
  return { code: await running.closed, output: running.output };
}
const diagnose = (...args) => doctor('--server-user', SERVER, ...args);

await check("doctor finds the server's account, and no fault in a site that works", async () => {
  await publish('games');
  const { code, output } = await doctor();
  assert.equal(code, 0, output);
  assert.match(output, new RegExp(`reads files as ${SERVER}, the account of its running worker`));
});

// Each mistake, a URL that it breaks, and who makes it if not the user.
for (const [mistake, url, account] of [
  ['chmod 700 .', ''],
  ['chmod 750 .', ''],
  ['chmod 700 public_html', ''],
  ['chmod 600 public_html/index.html', ''],
  ['chmod 600 .ocsigen', ''],
  ['chmod 600 .htpasswd', 'club/list.txt'],
  ['chmod 644 public_html/id.cgi', 'id.cgi'],
  ['mv .ocsigen public_html', ''],
  [`chgrp ${SERVER} public_html/index.html; chmod 604 public_html/index.html`, '', 'root'],
  [`setfacl -m u:${SERVER}:- public_html/index.html`, ''],
  [`setfacl -m u:${SERVER}:r,m:x public_html/index.html`, ''],
]) {
  await check(`doctor's command mends: ${mistake}`, async () => {
    await publish('games');
    await shell('games', mistake, account);
    const status = async () => (await get(`/~games/${url}`, { headers: MEMBER })).status;
    assert.notEqual(await status(), 200);
    const reports = await Promise.all([diagnose(), diagnose(`/~games/${url}`)]);
    const [commands, forUrl] = reports.map(({ code, output }) => {
      assert.equal(code, 1, output);
      return output.match(/^ {4}(chmod|setfacl|mv) .*/gm);
    });
    assert.equal(commands?.length, 1, reports[0].output);
    assert.deepEqual(forUrl, commands);
    await shell('games', commands[0]);
    await until('the page to be served', async () => (await status()) === 200, 10);
  });
}

for (const [change, url] of [
  ['chmod 700 public_html/docs', 'docs/page.html'],
  ['chmod 600 public_html/club/list.txt', 'club/list.txt'],
]) {
  await check(`doctor offers a command only when asked for the URL: ${change}`, async () => {
    await publish('games');
    await shell('games', change);
    const [whole, page] = await Promise.all([diagnose(), diagnose(`/~games/${url}`)]);
    assert.equal(whole.code, 0, whole.output);
    assert.match(whole.output, /these are private/);
    assert.doesNotMatch(whole.output, /chmod/);
    await shell('games', /^ {4}chmod .*/m.exec(page.output)[0]);
    assert.equal((await get(`/~games/${url}`, { headers: MEMBER })).status, 200);
  });
}

for (const [mistake, url, expected, account] of [
  [`echo '<statik dir="."/>' > .ocsigen`, '', /\.ocsigen:1:2: .*\n +1 \| <statik/],
  [`sed -i 's|"club"|"~games/club"|' .ocsigen`, '', /\.ocsigen:1:\d+: .*\n +1 \| <site path="~games\/club">/],
  ['echo "Require valid-user" > public_html/docs/.htaccess', 'docs/page.html', /docs\/\.htaccess/],
  ['chown daemon public_html/id.php', 'id.php', /id\.php is not run: .*does not belong/, 'root'],
  ['ln -s ../../daemon/public_html/index.html public_html/a.html', 'a.html', /a\.html.*link/s],
  ['rm .htpasswd', 'club/list.txt', /\.htpasswd does not exist/],
  ['rm public_html/index.html', '', /has no index/],
  ['rm -r public_html', '', /public_html does not exist/],
]) {
  await check(`doctor finds: ${mistake}`, async () => {
    await publish('games');
    await shell('games', mistake, account);
    const { status } = await get(`/~games/${url}`, { headers: MEMBER });
    assert.ok(status >= 400, `the server answers ${status}`);
    for (const { code, output } of await Promise.all([diagnose(), diagnose(`${server.url}/~games/${url}`)])) {
      assert.match(output, expected);
      assert.equal(code, 1, output);
    }
  });
}

for (const [arrangement, account] of [
  [`chgrp -R ${SERVER} .; chmod -R o= .; chmod g+x .`, 'root'],
  [`chmod -R go= .; setfacl -R -m u:${SERVER}:rX .`],
  [`chmod -R go= .; setfacl -R -m g:${SERVER}:rX .`],
  ['chmod 711 public_html public_html/docs'],
]) {
  await check(`doctor accepts what the server can read: ${arrangement}`, async () => {
    await publish('games');
    await shell('games', arrangement, account);
    assert.equal((await get('/~games/club/list.txt', { headers: MEMBER })).status, 200);
    const { code, output } = await diagnose();
    assert.equal(code, 0, output);
  });
}

await check('in Chromium, each user under "domain" has an origin of their own', async () => {
  await publish('games');
  const browser = await launchChromium('*.users.test');
  try {
    const page = await browser.newPage();
    /** What a page of the second site can get from the first. */
    const reach = async (first, second) => {
      await page.goto(first);
      assert.equal(await page.title(), 'daemon');
      await page.evaluate(() => localStorage.setItem('note', 'private'));
      await page.goto(second);
      assert.equal(await page.title(), 'games');
      return page.evaluate(
        async (url) => ({
          stored: localStorage.getItem('note'),
          fetched: await fetch(`${url}docs/page.html`).then(
            (response) => response.text(),
            () => null,
          ),
        }),
        first,
      );
    };
    const own = USERS.map((user) => `http://${user}.users.test:${server.port}/`);
    assert.deepEqual(await reach(...own), { stored: null, fetched: null });
    assert.equal((await page.goto(`${own[1]}~daemon/`)).status(), 404);
    assert.equal((await (await page.goto(`${own[1]}id.php`)).json()).uid, ids.games.uid);
    const shared = USERS.map((user) => `${server.url}/~${user}/`);
    assert.deepEqual(await reach(...shared), { stored: 'private', fetched: 'page' });
  } finally {
    await browser.close();
  }
});

finish();
