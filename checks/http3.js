// Tries examples/http3 with Chromium and gtlsclient, and follows its recipe under a real systemd where it can make a container.
// Needs the npm registry, chromium, openssl and Debian's ngtcp2-client.
import assert from 'node:assert/strict';
import { createPublicKey, hash, randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  check,
  finish,
  freePort,
  MAIN,
  PROJECT,
  processTree,
  root,
  run,
  start,
  startOzoned,
  until,
  write,
} from '../bench/harness.js';
import { launchChromium } from './support/chromium.js';
import { overQuic, traceQuic, udpRelay } from './support/quic.js';
import { bootSystemd, containerSupport } from './support/systemd.js';

const EXAMPLE = `${PROJECT}examples/http3`;
write({ 'bun/package.json': fs.readFileSync(`${EXAMPLE}/package.json`) });
await run('npm', ['install', '--prefix', 'bun', '--no-audit', '--no-fund']);

const KEY = '-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes';
const issuing = (name, days, key, cert) =>
  `openssl req -x509 ${KEY} -days ${days} -subj /CN=${name} -addext subjectAltName=DNS:${name} -keyout ${key} -out ${cert}`;
const issue = (name, days) => run('sh', ['-c', issuing(name, days, `pem/${name}.key`, `pem/${name}.crt`)]);
const ssl = (name) => `<ssl><certificate>pem/${name}.crt</certificate><privatekey>pem/${name}.key</privatekey></ssl>`;
for (const folder of ['pem', 'front']) fs.mkdirSync(`${root}/${folder}`, 0o700);
for (const name of ['first.test', 'second.test']) await issue(name, 10);

const LARGE = randomBytes(150_000_000);
const digest = (bytes) => hash('sha256', bytes);
write({
  'www/index.html': '<title>Home</title>',
  'www/large.bin': LARGE,
  'probe.mjs': `import { createHash } from 'node:crypto';
    import { Readable } from 'node:stream';
    import { setTimeout as sleep } from 'node:timers/promises';
    import { found, next } from 'ozoned';
    async function* broken() {
      yield 'part';
      await sleep(100);
      throw new Error('broken on purpose');
    }
    async function handle(request) {
      if (request.path === '/who') return found({ body: request.remoteAddress + ' ' + request.ssl });
      if (request.path === '/broken') return found({ body: Readable.from(broken()) });
      if (request.path !== '/upload') return next();
      await sleep(Number(request.query));
      const sum = createHash('sha256');
      for await (const chunk of request.body()) sum.update(chunk);
      return found({ body: sum.digest('hex') });
    }
    export default { name: 'probe', tags: { probe: { create: () => ({ handle }) } } };`,
});

const port = await freePort();
const url = (path) => `https://first.test:${port}${path}`;
const server = await startOzoned(
  `<port protocol="HTTPS">127.0.0.1:${port}</port>
  <port protocol="HTTPS" proxy-protocol="unix">unix:${root}/front/socket</port>
  ${ssl('first.test')}<maxrequestbodysize>1GB</maxrequestbodysize><logdir>logs</logdir><extension module="probe.mjs"/>
  <host hostfilter="second.test">${ssl('second.test')}<static dir="www"/></host>
  <host hostfilter="first.test">
    <outputfilter header="Alt-Svc" dest='h3=":${port}"; ma=3600' always="true"/>
    <site path="private">
      <authbasic realm="r"><plain login="sample" password="example"/></authbasic>
      <static dir="www"/>
    </site>
    <probe/>
    <static dir="www"/>
  </host>`,
  { loads: ['staticmod', 'outputfilter', 'authbasic'], log: 'json' },
);
const reload = () => run(process.execPath, [MAIN, 'reload', '-c', server.conf]);

const runFront = (socket) =>
  start([
    ...[`${root}/bun/node_modules/.bin/bun`, '--no-install', `${EXAMPLE}/main.ts`, '--socket', socket],
    ...['--address', '127.0.0.1', '--port', String(port), '--check', '1', 'pem'],
  ]);

async function startFront() {
  const started = runFront('front/socket');
  await until(
    'the front to listen',
    () => assert.equal(started.child.exitCode, null, started.output) ?? /Serving/.test(started.output),
  );
  return started;
}

await check('it refuses a socket that any user can reach', async () => {
  const refusing = runFront(`${root}/socket`);
  assert.equal(await refusing.closed, 2);
  assert.match(refusing.output, /any user can enter/);
});

let front = await startFront();

await check("a step sees HTTPS and the client's own address", async () => {
  assert.equal(String(await overQuic(await udpRelay(port), url('/who'))), '127.0.0.2 true');
});

await check('a forged source address is not believed, during the handshake, after it, or with a ticket', async () => {
  const forging = async (forges, ...flags) =>
    overQuic(
      await udpRelay(port, forges),
      url('/who?forged'),
      '--timeout=2s',
      '--handshake-timeout=2s',
      ...flags,
    ).catch(() => {});
  for (const honest of [1, 2, 3]) await forging((count) => count >= honest);
  const from = Date.now() + 1000;
  await forging(() => Date.now() > from, '--delay-stream=1500ms');
  const ticket = ['--session-file=ticket', '--tp-file=parameters'];
  await overQuic(port, url('/who'), '--delay-stream=500ms', ...ticket);
  assert.ok(fs.existsSync(`${root}/ticket`));
  await forging(() => true, ...ticket);
  const lines = fs.readFileSync(`${root}/logs/access.log`, 'utf8').match(/.*forged.*/g);
  assert.deepEqual([...new Set(lines.map((line) => JSON.parse(line).remoteAddress))], ['127.0.0.2']);
});

await check('150 MB go down, and up to a step that reads late, and the front holds little of them', async () => {
  assert.equal(digest(await overQuic(port, url('/large.bin'))), digest(LARGE));
  const sum = await overQuic(port, url('/upload?3000'), '--http-method=POST', '--data=www/large.bin');
  assert.equal(String(sum), digest(LARGE));
  const [{ peakMb }] = processTree(front.child.pid);
  assert.ok(peakMb < 130, `${peakMb} MB`);
  return `its peak is ${Math.round(peakMb)} MB`;
});

await check('a broken response does not pass for a whole one', async () => {
  const endOf = async (path) => /HTTP stream 0 closed with error code (\d+)/.exec(await traceQuic(port, url(path)))[1];
  // H3_NO_ERROR and H3_INTERNAL_ERROR.
  assert.deepEqual([await endOf('/'), await endOf('/broken')], ['256', '258']);
});

const NAMES = ['first.test', 'second.test'];
const spkiOf = (name) =>
  createPublicKey(fs.readFileSync(`${root}/pem/${name}.key`)).export({ type: 'spki', format: 'der' });
const browser = await launchChromium(NAMES, [
  `--ignore-certificate-errors-spki-list=${NAMES.map((name) => hash('sha256', spkiOf(name), 'base64'))}`,
  // QUIC takes a private authority only for the names here. With another port, the first still has to heed Alt-Svc.
  `--origin-to-force-quic-on=first.test:1,second.test:${port}`,
  '--enable-quic',
]);
const page = await browser.newPage({ httpCredentials: { username: 'sample', password: 'example' } });
const protocol = () => page.evaluate(() => performance.getEntriesByType('navigation')[0].nextHopProtocol);
const visit = async (path) => `${(await page.goto(url(`${path}?${Math.random()}`))).status()} ${await protocol()}`;

await check('Chromium starts on HTTP/2, and moves to HTTP/3', async () => {
  assert.equal(await visit('/'), '200 h2');
  await until('Chromium to move', async () => (await visit('/')) === '200 h3');
});

await check('each name gets its own certificate', async () => {
  const subjectOf = async (name) => (await (await page.goto(`https://${name}:${port}/`)).securityDetails()).subjectName;
  assert.deepEqual([await subjectOf('second.test'), await protocol()], ['second.test', 'h3']);
  assert.deepEqual([await subjectOf('first.test'), await protocol()], ['first.test', 'h3']);
});

await check('a password holds over it, and no header changes the address', async () => {
  assert.match(await traceQuic(port, url('/private/')), /\[:status: 401\]/);
  assert.equal(await visit('/private/'), '200 h3');
  const headers = { 'x-forwarded-for': '192.0.2.1', forwarded: 'for=192.0.2.1', 'x-forwarded-proto': 'http' };
  assert.equal(
    await page.evaluate((headers) => fetch('/who', { headers }).then((it) => it.text()), headers),
    '127.0.0.1 true',
  );
});

await check('Chromium uploads 50 MB', async () => {
  assert.equal(await visit('/'), '200 h3');
  const sum = await page.evaluate(() =>
    fetch('/upload', { method: 'POST', body: new Uint8Array(50e6).fill(7) }).then((it) => it.text()),
  );
  assert.equal(sum, digest(Buffer.alloc(50e6, 7)));
});

await check('three reloads lose no request', async () => {
  const asking = page.evaluate(async () => {
    const outcomes = {};
    async function ask(init) {
      for (const end = Date.now() + 60_000; !globalThis.isDone && Date.now() < end; ) {
        const status = await fetch('/upload', init).then((it) => it.text().then(() => it.status), String);
        outcomes[status] = (outcomes[status] ?? 0) + 1;
      }
    }
    await Promise.all([{}, {}, { method: 'POST', body: 'text' }].map(ask));
    return outcomes;
  });
  for (let count = 0; count < 3; count++) await reload();
  await page.evaluate(() => Reflect.set(globalThis, 'isDone', true));
  const outcomes = await asking;
  assert.deepEqual([Object.keys(outcomes), await visit('/')], [['200'], '200 h3']);
  return `${outcomes[200]} requests`;
});

await check('when the front dies, Chromium goes back to HTTP/2', async () => {
  await front.stop();
  assert.equal(await visit('/'), '200 h2');
});
await browser.close();

await check('it stays while the certificates do, and ends to be restarted when one is renewed', async () => {
  await front.stop();
  front = await startFront();
  await sleep(2500);
  assert.equal(front.child.exitCode, null);
  await issue('second.test', 20);
  await reload();
  await until('the front to end', () => front.child.exitCode === 75);
  assert.match(front.output, /newer certificate for second\.test/);
});

await check('while ozoned is stopped, it answers 502 and withdraws HTTP/3', async () => {
  front = await startFront();
  await server.stop();
  assert.match(await traceQuic(port, url('/')), /\[:status: 502\].*\[alt-svc: clear\]/s);
  await front.stop();
});

const group = process.getuid() === 0 && (await containerSupport());
if (!group) console.log('skipped: the recipe needs root, and the right to make a container');
else {
  await check('the recipe works under systemd, without privileges and through a renewal', async () => {
    const readme = fs.readFileSync(`${EXAMPLE}/README.md`, 'utf8');
    const [conf, commands] = ['xml', 'sh'].map((kind) => new RegExp(`\`\`\`${kind}\n(.*?)\`\`\``, 's').exec(readme)[1]);
    const { sh, stop, files } = await bootSystemd(group);
    const renew = (days) => issuing('first.test', days, '/etc/ozoned/key.pem', '/etc/ozoned/fullchain.pem');
    const ask = 'gtlsclient --exit-on-all-streams-close --handshake-timeout=2s 127.0.0.1 443 https://first.test/ 2>&1';
    const serves = () =>
      until('HTTP/3 to be served', async () =>
        /\[:status: 200\].*\[alt-svc: h3=":443"/s.test(await sh(`${ask} || true`)),
      );
    const show = async (property) => (await sh(`systemctl show --value -p ${property} ozoned-http3`)).trim();
    try {
      await sh(`mount --make-rshared /; useradd --system ozoned; mkdir -p /etc/ozoned /srv/www /opt/ozoned-http3
        echo home > /srv/www/index.html; ${renew(10)} 2>&1
        cat > /etc/ozoned/ozoned.conf <<'END'\n${conf}END
        cp /opt/ozoned/etc/ozoned.service /etc/systemd/system/`);
      // The container has no network, so it gets the Bun that was installed above in place of npm's work.
      await run('cp', ['-a', 'bun/node_modules', `${files}/opt/ozoned-http3/`]);
      await sh(`cd /opt/ozoned/examples/http3\n${commands.replace(/^npm install .*/m, '')}`);
      await serves();
      assert.equal((await sh(`stat -c %U /proc/${await show('MainPID')}`)).trim(), 'ozoned-http3');
      await assert.rejects(sh('runuser -u ozoned-http3 -- cat /etc/ozoned/key.pem'), /denied/);
      await assert.rejects(sh('runuser -u ozoned -- stat /run/ozoned/http3/socket'), /denied/);
      await sh(`${renew(20)} 2>&1; systemctl reload ozoned`);
      await until('the front to restart', async () => (await sleep(500)) ?? (await show('NRestarts')) === '1', 90);
      await serves();
      await sh('cmp /etc/ozoned/fullchain.pem /run/credentials/ozoned-http3.service/chain');
    } catch (error) {
      throw new Error(`${error.stack}\n${await sh('journalctl --no-pager -n 40')}`);
    } finally {
      await stop();
    }
  });
}

finish();
