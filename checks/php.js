// <php> against real php-fpm, with nginx beside it. Needs php-fpm, its opcache and nginx.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import { check, finish, freePort, root, start, startOzoned, startServer, until, write } from '../bench/harness.js';

const SHOW = `<?php echo json_encode(array_map('bin2hex', array_filter($_SERVER, 'is_string')));`;
const release = (number) => ({
  [`releases/${number}/index.php`]: SHOW,
  [`releases/${number}/show.php`]: SHOW,
  [`releases/${number}/blog/index.php`]: SHOW,
  [`releases/${number}/version.php`]: `<?php require __DIR__ . '/lib.php';
    echo VERSION, opcache_is_script_cached(__FILE__) ? ' cached' : ' not cached';`,
  [`releases/${number}/lib.php`]: `<?php const VERSION = ${number};`,
  [`releases/${number}/refuse.php`]: String.raw`<?php http_response_code(401); header("X-Name: caf\xe9"); echo 'no';`,
  [`releases/${number}/long.php`]: `<?php header('Content-Length: 5'); echo 'hello!';`,
  [`releases/${number}/twice.php`]: `<?php header('Content-Length: 2'); header('Content-Length: 2', false); echo 'ab';`,
  [`releases/${number}/slow.php`]: '<?php sleep(1);',
  [`releases/${number}/x.jpg`]: '<?php echo "UPLOAD" . " RAN";',
});

const nginxPort = await freePort();
/** There nginx passes on headers of any name, as many other servers do. */
const laxPort = await freePort();
write({
  ...release(1),
  ...release(2),
  'fpm.conf': `[global]
error_log = ${root}/fpm.log
[check]
listen = ${root}/fpm.sock
listen.mode = 0666
pm = static
pm.max_children = 1
security.limit_extensions =
php_admin_value[opcache.validate_timestamps] = 0
php_admin_value[opcache.file_update_protection] = 0
`,
  'nginx.conf': String.raw`daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
http {
  access_log off;
  ${['client_body', 'fastcgi', 'proxy', 'scgi', 'uwsgi'].map((kind) => `${kind}_temp_path ${kind};`).join(' ')}
  server {
    listen 127.0.0.1:${nginxPort};
    root ${root}/current;
    index index.php;
    location / { try_files $uri $uri/ /index.php$is_args$args; }
    location ~ \.php(/|$) {
      fastcgi_split_path_info ^(.+?\.php)(/.*)$;
      include /etc/nginx/fastcgi_params;
      fastcgi_param SCRIPT_FILENAME $realpath_root$fastcgi_script_name;
      fastcgi_param DOCUMENT_ROOT $realpath_root;
      fastcgi_param PATH_INFO $fastcgi_path_info;
      fastcgi_pass unix:${root}/fpm.sock;
    }
  }
  server {
    listen 127.0.0.1:${laxPort};
    ignore_invalid_headers off;
    location / {
      include /etc/nginx/fastcgi_params;
      fastcgi_param SCRIPT_FILENAME ${root}/current/show.php;
      fastcgi_pass unix:${root}/fpm.sock;
    }
  }
}`,
});
fs.symlinkSync('releases/1', `${root}/current`);

// Debian puts the version in the name.
const fpmName = fs.readdirSync('/usr/sbin').find((name) => /^php-fpm[\d.]*$/.test(name)) ?? 'php-fpm';
const fpm = start([fpmName, '--nodaemonize', '--allow-to-run-as-root', '--fpm-config', `${root}/fpm.conf`]);
await until('php-fpm to listen', () => {
  assert.equal(fpm.child.exitCode, null, `php-fpm ended: ${fpm.output}`);
  return fs.existsSync(`${root}/fpm.sock`);
});
const nginx = await startServer(['nginx', '-p', root, '-e', 'stderr', '-c', `${root}/nginx.conf`], nginxPort);
const ozoned = await startOzoned('<host><php dir="current" address="unix:fpm.sock"/></host>', { loads: ['cgimod'] });

async function send({ port }, path, { body, ...options } = {}) {
  const signal = AbortSignal.timeout(30_000);
  const request = http.request({ host: '127.0.0.1', port, path, agent: false, signal, ...options });
  const [response] = await once(request.on('error', () => {}).end(body), 'response');
  const text = Buffer.concat(await response.toArray()).toString('latin1');
  return { status: response.statusCode, headers: response.headers, text };
}

const COMPARED = `REQUEST_URI QUERY_STRING SCRIPT_NAME SCRIPT_FILENAME PATH_INFO PHP_SELF DOCUMENT_ROOT REQUEST_METHOD
  REQUEST_SCHEME SERVER_PROTOCOL REMOTE_ADDR CONTENT_TYPE CONTENT_LENGTH HTTP_COOKIE HTTP_X_TEXT HTTP_AUTHORIZATION
  PHP_AUTH_USER SERVER_ADDR DOCUMENT_URI`.split(/\s+/);

/** nginx passes an empty variable where ozoned passes none. */
async function variables(server, path, options) {
  const { status, text } = await send(server, path, options);
  assert.equal(status, 200);
  const all = JSON.parse(text);
  return Object.fromEntries(COMPARED.map((name) => [name, Buffer.from(all[name] ?? '', 'hex').toString('latin1')]));
}

for (const [path, options] of [
  ['/'],
  ['/blog/?p=1'],
  ['/search/C%2B%2B/'],
  ['/room/%21x%3Ay/%40z;v=1?list[]=1&o={}|'],
  ['/thumb/https://pictures.test/a.png'],
  ['/caf%E9?q=%E9'],
  ['/a%2Fb'],
  ['/show.php?'],
  ['/show.php/'],
  ['/show.php/C%2B%2B/a%20b/%C3%A9'],
  ['/show.php/a%2Fb'],
  ['/show.php/caf%E9'],
  ['/show.php/100%25/%3F%23'],
  ['//show.php//a//b'],
  ['/%73how.php/other.php'],
  ['/headers', { headers: { cookie: 'name=caf\xe9', 'x-text': 'caf\xc3\xa9' }, auth: 'ann:pw' }],
  ['/form', { method: 'POST', headers: { 'content-type': 'text/plain' }, body: 'abc' }],
]) {
  await check(`PHP sees the same variables as behind nginx for ${path}`, async () => {
    const ours = await variables(ozoned, path, options);
    assert.equal(ours.REQUEST_URI, path);
    assert.deepEqual(ours, await variables(nginx, path, options));
  });
}

await check('a body is cut at its Content-Length, as behind nginx, and the log says so', async () => {
  for (const server of [ozoned, nginx]) assert.equal((await send(server, '/long.php')).text, 'hello');
  await until('the warning', () => /long\.php: it wrote more than its Content-Length of 5/.test(ozoned.output));
});

await check('a repeated, equal Content-Length is accepted', async () => {
  assert.equal((await send(ozoned, '/twice.php')).text, 'ab');
});

await check('php-fpm runs the file in remotedir, within the timeout of the tag', async () => {
  write({ 'copy/show.php': '', 'copy/slow.php': '' });
  const tag = `<php dir="copy" remotedir="${root}/releases/2" address="unix:fpm.sock" timeout="0.5s"/>`;
  const front = await startOzoned(`<host>${tag}</host>`, { loads: ['cgimod'] });
  assert.equal((await variables(front, '/show.php')).SCRIPT_FILENAME, `${root}/releases/2/show.php`);
  assert.equal((await send(front, '/slow.php')).status, 504);
});

await check('an upload never runs, even if php-fpm would run any file', async () => {
  for (const path of ['/x.jpg/y.php', '/x.jpg%2Fy.php', '/x.jpg/y.php/z']) {
    assert.equal((await variables(ozoned, path)).SCRIPT_NAME, '/index.php');
  }
});

await check('an early answer to a large upload arrives, with the bytes of its headers', async () => {
  const options = { method: 'PUT', headers: { connection: 'keep-alive' }, body: Buffer.alloc(7e6) };
  for (let round = 0; round < 10; round++) {
    const { status, headers, text } = await send(ozoned, '/refuse.php', options);
    assert.deepEqual([status, headers['x-name'], text], [401, 'caf\xe9', 'no']);
  }
});

await check('swapping a link deploys at once, with an opcache that never revalidates', async () => {
  assert.equal((await send(ozoned, '/version.php')).text, '1 cached');
  fs.symlinkSync('releases/2', `${root}/next`);
  fs.renameSync(`${root}/next`, `${root}/current`);
  assert.equal((await send(ozoned, '/version.php')).text, '2 cached');
});

const service = http.createServer((_, res) => res.writeHead(200, { 'x-forwarded-user': 'ann', x_team: 'red' }).end());
await once(service.listen(0, '127.0.0.1'), 'listening');
for (const [name, step] of [
  ['directly', '<php dir="current" address="unix:fpm.sock"/>'],
  ['behind nginx', `<revproxy to="http://127.0.0.1:${laxPort}"/>`],
]) {
  await check(`PHP gets the copied headers ${name}, and no forged ones`, async () => {
    const copy = 'Remote-User X-Forwarded-User X_Team';
    const front = await startOzoned(
      `<host><authrequest to="http://127.0.0.1:${service.address().port}" copy="${copy}"/>${step}</host>`,
      { loads: ['cgimod', 'revproxy'] },
    );
    const names = ['remote-user', 'x-forwarded-user', 'x-team'];
    const spellings = names.flatMap((one) => [...'-_.'].map((mark) => [one.replaceAll('-', mark), 'forged']));
    const seen = async (server, headers) => {
      const all = JSON.parse((await send(server, '/show.php', { headers })).text);
      return ['REMOTE_USER', 'X_FORWARDED_USER', 'X_TEAM'].map((one) =>
        String(Buffer.from(all[`HTTP_${one}`] ?? '', 'hex')),
      );
    };
    assert.deepEqual(await seen({ port: laxPort }, { 'remote.user': 'forged' }), ['forged', '', '']);
    assert.deepEqual(await seen(front, Object.fromEntries(spellings)), ['', 'ann', 'red']);
  });
}

finish();
