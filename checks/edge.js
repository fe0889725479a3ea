// TLS, HTTP/2 and the logs against the programs that meet them. Needs chromium, curl, openssl, nginx, goaccess and fail2ban.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import net from 'node:net';
import path from 'node:path';
import {
  check,
  finish,
  freePort,
  PROJECT,
  root,
  run,
  selfSigned,
  start,
  startOzoned,
  until,
  write,
} from '../bench/harness.js';
import { launchChromium } from './support/chromium.js';

write({ 'www/index.html': 'home', 'www/private/index.html': 'private', 'www/staff/index.html': 'staff' });
const ssl = (await selfSigned()).replace('</ssl>', '<clientca>client.crt</clientca></ssl>');
const identity = ['-keyout', 'client.key', '-out', 'client.crt', '-subj', '/CN=alice'];
await run('openssl', ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', ...identity]);

const port = await freePort();
const url = `https://127.0.0.1:${port}`;
const server = await startOzoned(
  `<port protocol="HTTPS">127.0.0.1:${port}</port>${ssl}<port>unix:${root}/socket</port>
  <logdir>log</logdir><timeout>2</timeout><workers>2</workers>
  <host>
    <securityheaders/>
    <site path="private"><authbasic realm="r"><plain login="sample" password="example"/></authbasic></site>
    <site path="staff"><clientcert name="alice"/></site>
    <static dir="www"/>
  </host>`,
  { loads: ['staticmod', 'authbasic', 'accesscontrol', 'outputfilter'], log: 'combined' },
);
const curl = (...args) => run('curl', ['-sS', '--noproxy', '*', '--cacert', 'crt', ...args]);
const status = (...args) => curl('-o', '/dev/null', '-w', '%{http_code}', ...args);
const linesOf = (log) => fs.readFileSync(`${root}/log/${log}.log`, 'utf8').split('\n').slice(0, -1);

await check('curl is let in with a client certificate, and not without', async () => {
  assert.equal(await curl('--cert', 'client.crt', '--key', 'client.key', `${url}/staff/`), 'staff');
  assert.equal(await status(`${url}/staff/`), '403');
});

await check('openssl resumes a session ten times, whichever worker it meets', async () => {
  const connect = (...args) =>
    run('sh', ['-c', 'openssl s_client "$@" </dev/null', 'sh', '-connect', `127.0.0.1:${port}`, '-tls1_2', ...args]);
  assert.match(await connect('-sess_out', 'session'), /^New, .*ECDHE-ECDSA-AES128-GCM/m);
  const reports = await Promise.all(Array.from({ length: 10 }, () => connect('-sess_in', 'session')));
  for (const report of reports) assert.match(report, /^Reused, /m);
});

await check('Chromium gets a page over HTTP/2 with 170 cookies', async () => {
  const browser = await launchChromium();
  try {
    const context = await browser.newContext({ ignoreHTTPSErrors: true });
    await context.addCookies(Array.from({ length: 170 }, (_, n) => ({ name: `c${n}`, value: '1', url })));
    const page = await context.newPage();
    const response = await page.goto(url);
    assert.equal(response.status(), 200);
    assert.equal((await response.request().allHeaders()).cookie.split('; ').length, 170);
    assert.equal(await page.evaluate(() => performance.getEntriesByType('navigation')[0].nextHopProtocol), 'h2');
  } finally {
    await browser.close();
  }
});

await check('fail2ban finds wrong passwords, and no address that a login holds', async () => {
  const forged = '"} {"level" 192.0.2.1 "';
  assert.equal(await status(`${url}/private/`), '401');
  assert.equal(await status('-u', 'sample:example', `${url}/private/`), '200');
  for (const login of ['sample', forged]) assert.equal(await status('-u', `${login}:no`, `${url}/private/`), '401');
  await until('the warnings', () => linesOf('warnings').filter((line) => line.includes('wrong password')).length === 2);
  const filter = path.join(PROJECT, 'etc/fail2ban-filter.conf');
  const found = await run('fail2ban-regex', ['-o', 'row', `${root}/log/warnings.log`, filter]);
  const rows = Array.from(found.matchAll(/^\['(.*?)',\s*([\d.]+)/gm));
  assert.deepEqual(
    rows.map(([, address]) => address),
    ['127.0.0.1', '127.0.0.1'],
  );
  for (const [, , time] of rows) assert.ok(Math.abs(Date.now() / 1000 - time) < 600, `the time ${time} is misread`);
});

await check('goaccess reads every line of the combined log', async () => {
  await curl('--unix-socket', `${root}/socket`, 'http://localhost/');
  await curl('--http2', '-A', 'a "quoted" \\ agent', '-e', 'http://é/', `${url}/caf%E9?"`);
  await curl('-X', 'PROPFIND', '-u', 'sample:example', `${url}/private/`);
  await curl('-H', 'Expect: miracles', '--http1.1', url);
  for (const text of ['NOT HTTP\r\n\r\n', `GET / HTTP/1.1\r\nx: ${'x'.repeat(20_000)}`, 'GET / HT']) {
    const socket = net.connect(server.port, '127.0.0.1');
    socket.write(text);
    await socket.toArray();
  }
  await until('the last lines', () =>
    [400, 408, 417, 431].every((code) => linesOf('access').join().includes(`" ${code} `)),
  );
  await run('goaccess', ['log/access.log', '--no-global-config', '--log-format=COMBINED', '-o', 'report.json']);
  const { general } = JSON.parse(fs.readFileSync(`${root}/report.json`, 'utf8'));
  assert.deepEqual([general.valid_requests, general.failed_requests], [linesOf('access').length, 0]);
  return `${general.valid_requests} lines`;
});

await check('strictsni accepts and refuses the same names as ssl_reject_handshake in nginx', async () => {
  const [ours, theirs] = [await freePort(), await freePort()];
  const names = 'a.test *.b.test';
  await startOzoned(
    `<port protocol="HTTPS">127.0.0.1:${ours}</port>${ssl.replace('</ssl>', '<strictsni/></ssl>')}
    <host hostfilter="${names}"><static dir="www"/></host>`,
    { loads: ['staticmod'] },
  );
  const folders = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${root};`);
  write({
    'nginx.conf': `daemon off; master_process off; pid nginx.pid; events {}
    http { access_log off; ${folders.join(' ')} ssl_protocols TLSv1.2 TLSv1.3;
      server { listen 127.0.0.1:${theirs} ssl default_server; ssl_reject_handshake on; }
      server { listen 127.0.0.1:${theirs} ssl; server_name ${names}; ssl_certificate crt; ssl_certificate_key key; }
    }`,
  });
  const nginx = start(['nginx', '-p', root, '-c', 'nginx.conf', '-e', 'nginx.log']);
  const outcome = async (to, args) => {
    const report = await run('sh', ['-c', `openssl s_client -connect 127.0.0.1:${to} ${args} </dev/null 2>&1 || :`]);
    return /alert number \d+|BEGIN CERTIFICATE/.exec(report)?.[0];
  };
  try {
    await until('nginx', () => fs.existsSync(`${root}/nginx.pid`));
    const asked = ['a.test', 'A.TEST', 'x.b.test', 'x.y.b.test', 'b.test', 'else.test', 'localhost', '127.0.0.2'];
    const seen = new Set();
    for (const version of ['-tls1_2', '-tls1_3']) {
      for (const name of [...asked.map((one) => `-servername ${one}`), '-noservername']) {
        const args = `${version} ${name}`;
        const expected = await outcome(theirs, args);
        assert.equal(await outcome(ours, args), expected, args);
        seen.add(expected);
      }
    }
    assert.deepEqual([...seen], ['BEGIN CERTIFICATE', 'alert number 112']);
  } finally {
    await nginx.stop();
  }
});

finish();
