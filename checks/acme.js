// <acme> against a real ACME authority on loopback, and --https. Needs pebble, openssl, curl and wrk.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { check, finish, freePort, MAIN, readWrk, root, run, start, until, write } from '../bench/harness.js';
import { AcmeClient } from '../dist/extensions/acmemod/client.js';
import { HANG_UP, problem, startFront } from './support/acme-front.js';
import { startPebble } from './support/pebble.js';

write({ 'www/index.html': 'hello' });

/**
 * Runs `body` with an authority and a configuration of their own. `hosts(pebble)` gives the inside of `<server>`. With
 * `fault`, the authority is reached through a front.
 */
async function withPebble({ hosts, workers = 1, fault, ...options }, body) {
  const httpPort = await freePort();
  const tlsPort = await freePort();
  const pebble = await startPebble({ httpPort, tlsPort, ...options });
  const front = fault && (await startFront(pebble, fault));
  const conf = `${tlsPort}.conf`;
  write({
    [conf]: `<ocsigen><server>
      <port>127.0.0.1:${httpPort}</port><port protocol="HTTPS">127.0.0.1:${tlsPort}</port>
      <datadir>data-${tlsPort}</datadir><workers>${workers}</workers><accesslog format="off"/>
      <extension name="acmemod"/><extension name="staticmod"/><extension name="statusmod"/>
      ${hosts(front ?? pebble)}
    </server></ocsigen>`,
  });
  const site = {
    pebble,
    httpPort,
    tlsPort,
    async start() {
      site.server = start([process.execPath, MAIN, '-c', conf, '-v']);
      await until('ozoned to serve', () => site.server.output.includes('Serving https'));
    },
    command: (name) => run(process.execPath, [MAIN, name, '-c', conf]),
    curl(url, ...args) {
      const resolve = [httpPort, tlsPort].flatMap((port) => ['--resolve', `*:${port}:127.0.0.1`]);
      return run('curl', ['-sS', '--noproxy', '*', '--cacert', pebble.rootFile, ...resolve, ...args, url]);
    },
    /** The serial number of a certificate that verifies for the name, or `undefined`. */
    async serial(servername) {
      const socket = tls.connect({
        host: '127.0.0.1',
        port: tlsPort,
        servername,
        ca: fs.readFileSync(pebble.rootFile),
      });
      return once(socket, 'secureConnect')
        .then(
          () => socket.getPeerCertificate().serialNumber,
          () => undefined,
        )
        .finally(() => socket.destroy());
    },
    certified: (name) => until(`a certificate for ${name}`, () => site.serial(name)),
    /** Each line of `status` is shown once, so one line for a name means that all workers agree. */
    agreed: () =>
      until('the workers to agree', async () => {
        const status = await site.command('status');
        return !status.includes('none yet') && status;
      }),
  };
  try {
    await site.start();
    return await body(site);
  } catch (error) {
    error.stack += `\n${site.server?.output}\n${pebble.log().slice(-3000)}`;
    throw error;
  } finally {
    await Promise.all([site.server?.stop(), pebble.stop(), front?.stop()]);
  }
}

const host = (filter, attributes) =>
  `<host hostfilter="${filter}"><acme ${attributes}/><metrics path="metrics"/><static dir="www"/></host>`;

await check('HTTP-01 gives a certificate, and curl follows the redirect to it', () =>
  withPebble({ hosts: ({ attributes }) => host('a.test', `${attributes} challenge="http-01"`) }, async (site) => {
    await site.certified('a.test');
    assert.match(site.pebble.log(), /Attempting to validate w\/ HTTP/);
    const followed = await site.curl(`http://a.test:${site.httpPort}/?q=%2f`, '-L', '-w', ' %{url_effective}');
    assert.equal(followed, `hello https://a.test:${site.tlsPort}/?q=%2f`);
    const metrics = await site.curl(`https://a.test:${site.tlsPort}/metrics`);
    const expiry = Number(/^ozoned_certificate_expiry_timestamp_seconds\{name="a.test"\} (\d+)$/m.exec(metrics)?.[1]);
    assert.ok(Math.abs(expiry - Date.now() / 1000 - 86_400) < 600, metrics);
  }),
);

await check('TLS-ALPN-01 gives a certificate', () =>
  withPebble({ hosts: ({ attributes }) => host('a.test', `${attributes} challenge="tls-alpn-01"`) }, async (site) => {
    await site.certified('a.test');
    assert.doesNotMatch(site.pebble.log(), /Attempting to validate w\/ HTTP/);
    assert.equal(await site.curl(`https://a.test:${site.tlsPort}/`), 'hello');
  }),
);

await check('DNS-01 gives certificates for a name and its wildcard', () =>
  withPebble(
    { hosts: ({ attributes, dnsModule }) => host('a.test *.a.test', `${attributes} dns="${dnsModule}"`) },
    async (site) => {
      for (const name of ['a.test', 'ann.a.test']) {
        await site.certified(name);
        assert.equal(await site.curl(`https://${name}:${site.tlsPort}/`), 'hello');
      }
      assert.equal(site.pebble.orders(), 2);
    },
  ),
);

await check('external account binding is accepted, and without it the log says what to add', () => {
  const key = randomBytes(32).toString('base64url');
  write({ 'eab.key': `${key}\n` });
  const hosts = ({ attributes }) =>
    host('a.test', `${attributes} eab-kid="one" eab-key-file="eab.key"`) + host('b.test', attributes);
  return withPebble({ hosts, macKeys: { one: key } }, async (site) => {
    await site.certified('a.test');
    await until('the advice', () => /certificate for b\.test: .*Set \\?"eab-kid/.test(site.server.output));
  });
});

await check('two workers, and the generation after them, make one order', () =>
  withPebble({ workers: 2, hosts: ({ attributes }) => host('a.test', attributes) }, async (site) => {
    await site.command('reload');
    const status = await site.agreed();
    assert.equal(status.match(/certificate a\.test: expires/g)?.length, 1, status);
    const serials = await Promise.all(Array.from({ length: 40 }, () => site.serial('a.test')));
    assert.deepEqual([...new Set(serials)], [await site.certified('a.test')]);
    assert.deepEqual([site.pebble.orders(), site.pebble.issued()], [1, 1]);
  }),
);

await check('a renewal under load fails no request', () =>
  withPebble({ workers: 2, seconds: 20, hosts: ({ attributes }) => host('localhost', attributes) }, async (site) => {
    const first = await site.certified('localhost');
    await site.agreed();
    // wrk sends the name that it connects to. It keeps its connections, so the loop beside it makes new ones.
    const wrk = start(['wrk', '-t1', '-c8', '-d60s', '--timeout', '30s', `https://localhost:${site.tlsPort}/`]);
    const serials = [];
    const isRenewed = () => serials.length > 20 && !serials.slice(-20).includes(first);
    await until('the renewal', async () => serials.push(await site.serial('localhost')) && isRenewed(), 50);
    wrk.child.kill('SIGINT');
    await wrk.closed;
    const { requests, failed } = readWrk(wrk.output);
    assert.ok(requests > 100, wrk.output);
    assert.equal(failed, 0, wrk.output);
    assert.equal(serials.filter((serial) => !serial).length, 0, 'handshakes failed');
    assert.deepEqual([new Set(serials).size, site.pebble.orders()], [2, 2]);
    return `${requests} requests and ${serials.length} verified handshakes`;
  }),
);

await check('a restart while the authority is down serves from the files', () =>
  withPebble({ hosts: ({ attributes }) => host('a.test', attributes) }, async (site) => {
    const serial = await site.certified('a.test');
    await site.command('stop');
    await site.pebble.stop();
    fs.rmSync(`${root}/data-${site.tlsPort}/store`, { recursive: true });
    await site.start();
    assert.equal(await site.serial('a.test'), serial);
    assert.equal(await site.curl(`https://a.test:${site.tlsPort}/`), 'hello');
  }),
);

await check('outages, lag and lost replies cost no second order and no back-off', () => {
  const seen = new Set();
  const isFirst = (what) => !seen.has(what) && seen.add(what);
  let ready;
  async function fault(kind, forward) {
    if (isFirst(`503 ${kind}`)) return problem(503, 'serverInternal', kind === 'certZ' ? { 'retry-after': '1' } : {});
    if (/authZ|my-order|certZ/.test(kind) && isFirst(`404 ${kind}`)) return problem(404, 'malformed');
    const answer = await forward();
    // Pebble refuses some nonces on purpose.
    if (answer.status >= 400) return answer;
    if (/chalZ|finalize/.test(kind) && isFirst(`lost ${kind}`)) return HANG_UP;
    if (kind !== 'my-order') return answer;
    if (JSON.parse(answer.body).status === 'ready') ready = answer.body;
    return seen.has('lost finalize-order') && isFirst('stale') ? { ...answer, body: ready } : answer;
  }
  return withPebble({ fault, hosts: ({ attributes }) => host('a.test', attributes) }, async (site) => {
    await until('the certificate', () => site.server.output.includes('got a certificate'), 90);
    await site.certified('a.test');
    for (const one of ['404 authZ', '404 certZ', 'lost chalZ', 'lost finalize-order', 'stale'])
      assert.ok(seen.has(one), one);
    assert.deepEqual([site.pebble.orders(), site.pebble.issued()], [1, 1]);
    assert.doesNotMatch(site.server.output, /cannot get a certificate/);
  });
});

await check('a certificate that cannot be downloaded is fetched after a crash, not issued again', () => {
  let isAway = true;
  const fault = (kind, forward) => (isAway && kind === 'certZ' ? problem(503, 'serverInternal') : forward());
  return withPebble({ fault, hosts: ({ attributes }) => host('a.test', attributes) }, async (site) => {
    await until('the failure', () => site.server.output.includes('answered 503'));
    await until('the back-off', async () => (await site.command('status')).includes('next try'));
    await site.server.stop();
    isAway = false;
    await site.start();
    // The killed worker may have held the lock, which lasts 20 s.
    await until('the certificate', () => site.server.output.includes('got a certificate'), 90);
    await site.certified('a.test');
    assert.deepEqual([site.pebble.orders(), site.pebble.issued()], [1, 1]);
  });
});

await check('a validation that fails and stays pending gives way to TLS-ALPN-01', () => {
  let failing;
  async function fault(kind, forward) {
    if (kind === 'chalZ' && failing.isUntried) {
      failing.isUntried = false;
      return { status: 200, body: '{"status":"pending"}' };
    }
    const answer = await forward();
    if (kind !== 'authZ' || answer.status !== 200) return answer;
    const authorization = JSON.parse(answer.body);
    const challenge = authorization.challenges.find(({ type }) => type === 'http-01');
    failing ??= { url: challenge.url, isUntried: true };
    if (challenge?.url === failing.url && !failing.isUntried)
      challenge.error = JSON.parse(problem(400, 'connection').body);
    return { ...answer, body: JSON.stringify(authorization) };
  }
  return withPebble({ fault, hosts: ({ attributes }) => host('a.test', attributes) }, async (site) => {
    await site.certified('a.test');
    assert.doesNotMatch(site.pebble.log(), /Attempting to validate w\/ HTTP/);
    assert.deepEqual([site.pebble.orders(), site.pebble.issued()], [2, 1]);
  });
});

await check('a revocation that is announced brings one early renewal, though the account is deactivated', () => {
  const ids = [];
  let isDeactivated = false;
  let account;
  async function deactivate({ tlsPort, pebble }) {
    const data = `${root}/data-${tlsPort}`;
    const keyFile = fs.readdirSync(data, { recursive: true }).find((name) => /accounts\/\w+\.pem$/.test(name));
    const issuer = { directory: new URL('/dir', account).href, ca: fs.readFileSync(pebble.ca) };
    const client = new AcmeClient({ issuer }, fs.readFileSync(`${data}/${keyFile}`, 'utf8'));
    await client.findAccount();
    await client.post(account, { status: 'deactivated' });
  }
  async function fault(kind, forward, { url, headers }) {
    if (kind === 'renewal-info') {
      ids.push(url.split('/').at(-1));
      // Certificates are told apart by the second in which they begin.
      await sleep(1000);
      await until('the deactivation', () => isDeactivated);
      const [start, end] = (ids.at(-1) === ids[0] ? [-2, -1] : [15, 16]).map(
        (hours) => new Date(Date.now() + hours * 3_600_000),
      );
      return { status: 200, body: JSON.stringify({ suggestedWindow: { start, end } }) };
    }
    const answer = await forward();
    if (kind === 'sign-me-up') account ??= answer.headers.location;
    if (kind !== 'dir') return answer;
    return {
      ...answer,
      body: JSON.stringify({ ...JSON.parse(answer.body), renewalInfo: `https://${headers.host}/renewal-info` }),
    };
  }
  return withPebble({ fault, hosts: ({ attributes }) => host('a.test', attributes) }, async (site) => {
    await site.certified('a.test');
    await deactivate(site);
    isDeactivated = true;
    await until('the renewal', () => site.server.output.match(/got a certificate/g)?.length === 2, 60);
    const serial = Buffer.from(ids.at(-1).split('.')[1], 'base64url').toString('hex');
    assert.equal(BigInt(`0x${serial}`), BigInt(`0x${await site.certified('a.test')}`));
    assert.deepEqual([new Set(ids).size, site.pebble.issued()], [2, 2]);
    assert.match(site.server.output, /is deactivated, so a new one replaces it/);
  });
});

await check('curl and openssl verify "ozoned DIR --https" by its root', async () => {
  const env = { ...process.env, XDG_DATA_HOME: `${root}/share` };
  const server = start([process.execPath, MAIN, 'www', '--https', '-P', '0'], { env });
  const [, port, ca] = await until('ozoned to serve', () => /:(\d+)\/\n.* trust (.*)\n/.exec(server.output));
  for (const name of ['localhost', '127.0.0.1']) {
    assert.equal(await run('curl', ['-sS', '--noproxy', '*', '--cacert', ca, `https://${name}:${port}/`]), 'hello');
  }
  const leaf = `${root}/share/ozoned/acme/local/certificates/localhost.pem`;
  assert.match(await run('openssl', ['verify', '-x509_strict', '-purpose', 'sslserver', '-CAfile', ca, leaf]), /OK/);
  await server.stop();
});

finish();
