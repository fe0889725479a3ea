// A shared host for the modules in checks/userdirs/. It uses accounts that every Debian has, with homes in a temporary
// folder.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { MAIN, PROJECT, root, run, start, startOzoned, until, write } from '../../bench/harness.js';

export const SERVER = 'www-data';
export const USERS = ['daemon', 'games'];
export const ids = {};
for (const name of [SERVER, ...USERS]) {
  ids[name] = { uid: Number(await run('id', ['-u', name])), gid: Number(await run('id', ['-g', name])) };
}
export const home = (user, name = '') => path.join(root, 'homes', user, name);
export const template = (name) => fs.readFileSync(path.join(PROJECT, 'etc', name), 'utf8');
export const setting = (unit, name) => new RegExp(`^${name}=(.*)`, 'm').exec(template(unit))[1];

export const PHP = `<?php /* SOURCE */ echo json_encode([
  'uid' => posix_geteuid(), 'user' => $_SERVER['REMOTE_USER'] ?? '', 'query' => $_SERVER['QUERY_STRING'],
  'body' => file_get_contents('php://input')]);`;
export const CGI = String.raw`#!/bin/sh
# SOURCE
printf 'Content-Type: application/json\r\n\r\n{"uid":%s,"user":"%s","query":"%s","body":"%s"}' \
  "$(id -u)" "$REMOTE_USER" "$QUERY_STRING" "$(head -c "$((CONTENT_LENGTH))")"`;
const RULES = String.raw`<site path="club">
  <authbasic realm="Club"><htpasswd file=".htpasswd"/></authbasic>
</site>
<rewrite regexp="blog/([a-z]+)" url="front.php?page=\1" continue="true"/>`;

/** Gives a user a new home with a site that works. */
export async function publish(user) {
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

export const asUser = (user) => ({ ...ids[user], cwd: home(user), env: { PATH: process.env.PATH, HOME: home(user) } });

/** Runs a command in a user's home, and waits until the server's file cache would see what it has changed. */
export async function shell(user, command, account = user) {
  await run('bash', ['-ec', command], { ...asUser(user), ...(account === 'root' && { uid: 0, gid: 0 }) });
  await sleep(20);
}

/** Makes a function that does its work once, however many modules call it. */
function shared(work) {
  let result;
  return () => (result ??= work());
}

/** Starts each user's PHP pool and CGI server. */
const startScriptServers = shared(async () => {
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
});

/** The tag for these homes, with PHP and CGI. */
export async function userdirs(attributes = '', children = '') {
  await startScriptServers();
  const scripts = String.raw`php="unix:${root}/php/\1.sock" cgi="unix:${root}/cgi/\1.sock"`;
  return `<userdirs homes="${root}/homes" ${scripts} ${attributes}>${children}</userdirs>`;
}

export const MEMBER = { authorization: `Basic ${btoa('member:example')}` };

/** Starts a server that drops root. `options` are those of `startOzoned`. */
export async function serve(hosts, options) {
  const server = await startOzoned(`<user>${SERVER}</user>\n${hosts}`, { loads: ['userconf'], ...options });
  fs.chmodSync(path.join(root, server.conf), 0o600);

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

  return { server, get, json };
}

/** The command, from a copy if the project lies where other accounts cannot read. */
export const readableMain = shared(() =>
  run(process.execPath, [MAIN, '--version'], ids.games).then(
    () => MAIN,
    () => {
      for (const name of ['package.json', 'dist', 'node_modules']) {
        fs.cpSync(path.join(PROJECT, name), path.join(root, 'project', name), { recursive: true });
      }
      return path.join(root, 'project', path.relative(PROJECT, MAIN));
    },
  ),
);

/** Runs `ozoned doctor` as the user games. */
export async function doctor(...args) {
  const running = start([process.execPath, await readableMain(), 'doctor', ...args], asUser('games'));
  return { code: await running.closed, output: running.output };
}
export const diagnose = (...args) => doctor('--server-user', SERVER, ...args);
