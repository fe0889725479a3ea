// The gateways and password files against real peers. Needs curl, htpasswd (apache2-utils) and php-fpm.
import assert from 'node:assert/strict';
import { createHash, randomBytes } from 'node:crypto';
import { on, once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import { WebSocket, WebSocketServer } from 'ws';
import { check, finish, root, run, start, startOzoned, until, write } from '../bench/harness.js';

const HASHES = { '-B': /:\$2y\$/, '-m': /:\$apr1\$/, '-s': /:\{SHA\}/, '-2': /:\$5\$/, '-5': /:\$6\$/ };
const PASSWORD = 'pâté: 4 €';
const inTime = () => ({ signal: AbortSignal.timeout(30_000) });

const upstream = http.createServer();
new WebSocketServer({ server: upstream, perMessageDeflate: true }).on('connection', (socket) =>
  socket.on('message', (data, binary) => socket.send(data, { binary })),
);
await once(upstream.listen(0, '127.0.0.1'), 'listening');

write({
  passwords: '',
  'private/a.txt': 'private',
  'php/form.php': `<?php
    http_response_code(201);
    setcookie('a', '1');
    setcookie('b', '2');
    error_log('a note from PHP');
    $file = $_FILES['file'] ?? null;
    echo json_encode([
      'get' => $_GET, 'post' => $_POST, 'path' => $_SERVER['PATH_INFO'] ?? null,
      'file' => $file ? hash_file('sha256', $file['tmp_name']) : null,
    ]);`,
  'php/crash.php': '<?php echo str_repeat("x", 100000); flush(); posix_kill(getmypid(), 9);',
  'php/plain.php': '<?php echo "plain";',
  'fpm.conf': `[global]
error_log = ${root}/fpm.log
[check]
listen = ${root}/fpm.sock
pm = static
pm.max_children = 1
php_admin_value[upload_tmp_dir] = ${root}
php_admin_value[log_errors] = on
`,
});
for (const flag of Object.keys(HASHES)) await run('htpasswd', ['-b', flag, 'passwords', `user${flag}`, PASSWORD]);

// Debian puts the version in the name.
const fpmName = fs.readdirSync('/usr/sbin').find((name) => /^php-fpm[\d.]*$/.test(name)) ?? 'php-fpm';
const fpm = start([fpmName, '--nodaemonize', '--allow-to-run-as-root', '--fpm-config', `${root}/fpm.conf`]);
await until('php-fpm to listen', () => {
  assert.equal(fpm.child.exitCode, null, `php-fpm ended: ${fpm.output}`);
  return fs.existsSync(`${root}/fpm.sock`);
});

const server = await startOzoned(
  String.raw`<host>
    <site path="app">
      <revproxy suburl="(.*)" dest="http://127.0.0.1:${upstream.address().port}/\1"/>
      <deflate compress="allbut"/>
    </site>
    <site path="private">
      <authbasic realm="check"><htpasswd file="passwords"/></authbasic>
      <static dir="private"/>
    </site>
    <fastcgi regexp=".*\.php" dir="php" script="\0" address="unix:fpm.sock"/>
  </host>`,
  { loads: ['revproxy', 'deflatemod', 'authbasic', 'staticmod', 'cgimod'] },
);

const CURL = ['-sS', '--noproxy', '*', '--max-time', '30'];
const curl = (path, ...args) => run('curl', [...CURL, ...args, server.url + path]);

await check('a WebSocket echoes through <revproxy> and <deflate>', async () => {
  const socket = new WebSocket(`ws://127.0.0.1:${server.port}/app/echo`, { headers: { 'accept-encoding': 'gzip' } });
  await once(socket, 'open', inTime());
  assert.equal(socket.extensions, 'permessage-deflate');
  for (const message of ['héllo', randomBytes(3e6)]) {
    socket.send(message);
    const [data, binary] = await once(socket, 'message', inTime());
    assert.ok(data.equals(Buffer.from(message)));
    assert.equal(binary, typeof message !== 'string');
  }
  socket.close(4001);
  assert.equal((await once(socket, 'close', inTime()))[0], 4001);
});

for (const encoding of ['gzip', 'br']) {
  await check(`curl gets each event before the next is sent, in ${encoding}`, async () => {
    const arrivals = on(upstream, 'request', inTime());
    const flags = ['--include', '--no-buffer', '--compressed', '-H', `accept-encoding: ${encoding}`];
    const client = start(['curl', ...CURL, ...flags, `${server.url}/app/events`]);
    const [, response] = (await arrivals.next()).value;
    await arrivals.return();
    response.writeHead(200, { 'content-type': 'text/event-stream' });
    for (const event of ['data: 1\n\n', 'data: 2\n\n', 'data: 3\n\n']) {
      response.write(event);
      await until(JSON.stringify(event), () => client.output.endsWith(event));
    }
    response.end();
    assert.equal(await client.closed, 0);
    assert.match(client.output, new RegExp(`^content-encoding: ${encoding}\r$`, 'im'));
  });
}

for (const [flag, hash] of Object.entries(HASHES)) {
  await check(`htpasswd ${flag} logs in with the right password only`, async () => {
    assert.match(fs.readFileSync(`${root}/passwords`, 'utf8'), new RegExp(`^user${flag}${hash.source}`, 'm'));
    const login = (password) => curl('/private/a.txt', '-u', `user${flag}:${password}`, '-w', ' %{http_code}');
    assert.equal(await login(PASSWORD), 'private 200');
    for (const wrong of [`${PASSWORD}x`, PASSWORD.slice(0, -1), '']) assert.match(await login(wrong), / 401$/);
  });
}

await check('htpasswd -2 and -5 log in at any length of password and number of rounds', async () => {
  for (const flag of ['-2', '-5']) {
    for (const length of [0, 1, 31, 32, 33, 63, 64, 65, 128, 255]) {
      const password = randomBytes(length).toString('hex').slice(length);
      const login = `long${flag}-${length}`;
      await run('htpasswd', ['-b', flag, '-r', String(1000 + length), 'passwords', login, password]);
      await until(
        `${login} to log in`,
        async () => (await curl('/private/a.txt', '-u', `${login}:${password}`)) === 'private',
      );
    }
  }
});

await check('php-fpm takes a form, and sets a status and cookies', async () => {
  const [head, body] = (await curl('/form.php/a%20b?q=1', '-i', '--data-urlencode', 'name=é & b')).split('\r\n\r\n');
  assert.match(head, /^HTTP\/1.1 201 .*set-cookie: a=1\r\nset-cookie: b=2/is);
  assert.deepEqual(JSON.parse(body), { get: { q: '1' }, post: { name: 'é & b' }, path: '/a b', file: null });
  await until("PHP's note in the log", () => server.output.includes('a note from PHP'));
});

const upload = randomBytes(1e6);
write({ upload });

await check('php-fpm takes an upload, with a length or in chunks', async () => {
  for (const framing of [[], ['-H', 'transfer-encoding: chunked']]) {
    const { file } = JSON.parse(await curl('/form.php', '-F', 'file=@upload', ...framing));
    assert.equal(file, createHash('sha256').update(upload).digest('hex'));
  }
});

await check('a PHP page need not read its body', async () => {
  assert.equal(await curl('/plain.php', '-T', 'upload'), 'plain');
});

await check('a PHP worker that dies leaves a broken response, and the next one answers', async () => {
  // curl's codes for a partial body, an empty reply and a reset.
  await assert.rejects(curl('/crash.php'), ({ code }) => [18, 52, 56].includes(code));
  assert.equal(await curl('/plain.php'), 'plain');
});

finish();
