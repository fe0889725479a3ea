import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { found } from 'ozoned';
import { describe, expect, test } from 'vitest';
import { nextBackOff } from '../../dist/extensions/acmemod/back-off.js';
import { parseBundle } from '../../dist/extensions/acmemod/bundle.js';
import { Failure } from '../../dist/extensions/acmemod/failure.js';
import { x509 } from '../../dist/extensions/acmemod/x509.js';
import { freePort } from '../support/client.js';
import { eventually } from '../support/command.js';
import { writeFiles } from '../support/files.js';
import { site } from '../support/site.js';
import { HTTPS, scene, sharedStore, spy } from './acme-scene.js';

const DAY = 86_400_000;
const DATADIR = '<datadir>@ROOT@/data</datadir>';
const LOCAL = '<acme directory="local"/>';
const overdue = () => [Date.now() - 80 * DAY, Date.now() + 10 * DAY];

describe('ordering', () => {
  test.each(['http-01', 'tls-alpn-01'])('%s gives each name a certificate, under one account', async (type) => {
    const { authority, start } = await scene();
    const one = await start({ names: 'A.test. b.test:443 bücher.test', acme: `challenge="${type}"` });
    const names = ['a.test', 'b.test', 'xn--bcher-kva.test'];
    for (const name of names) await one.certified(name);
    expect(authority.orders.map((order) => `${order.name} ${order.type}`).sort()).toEqual(
      names.map((name) => `${name} ${type}`),
    );
    expect([...authority.accounts.values()].map(({ contact }) => contact)).toEqual([['mailto:ann@example.org']]);
    expect(one.logs).toEqual([]);
  });

  test('an earlier host that answers everything does not get the challenge', async () => {
    const { start } = await scene();
    const everything = { create: () => ({ handle: () => found({ body: 'mine' }) }) };
    const extensions = [{ name: 'all', tags: { everything } }];
    const one = await start({ acme: 'challenge="http-01"', before: '<host><everything/></host>', extensions });
    expect(await one.certified()).toBeDefined();
  });

  test('dns-01 gives a wildcard, and its record is removed', async () => {
    const { authority, root, start } = await scene();
    writeFiles(root, {
      'dns.mjs': `import fs from 'node:fs';
        export default {
          set: (name, value) => fs.writeFileSync('@ROOT@/' + name, value),
          remove: (name) => fs.rmSync('@ROOT@/' + name),
        };`,
    });
    authority.txt = (name) => [fs.readFileSync(`${root}/${name}`, 'utf8')];
    const one = await start({ names: 'a.test *.a.test', acme: `dns="${root}/dns.mjs"` });
    expect(await one.certified('ann.a.test')).not.toBe(await one.certified('a.test'));
    expect(fs.existsSync(`${root}/_acme-challenge.a.test`)).toBe(false);
    expect((await one.server.inject('https://a.test/dns.mjs')).status).toBe(404);
    await expect(one.serial('deep.ann.a.test')).rejects.toThrow();
    expect(authority.orders).toHaveLength(2);
  });

  test('tls-alpn-01 is tried when http-01 fails', async () => {
    const { authority, start } = await scene({ unreachable: (_, type) => type === 'http-01' });
    await (await start()).certified();
    expect(authority.orders.map(({ type }) => type)).toEqual(['http-01', 'tls-alpn-01']);
  });

  test('a name that fails does not deny the others theirs, and the log says what to mend', async () => {
    const { start } = await scene({ unreachable: (name) => name === 'b.test' });
    const one = await start({ names: 'b.test a.test' });
    await one.certified();
    await one.logged(
      /certificate for b\.test: http-01 failed: connection refused.*port 80 open.*port 443 open.*next try/,
    );
    expect(await one.metrics()).toMatch(/order_failures\{name="b.test"\} 1\n/);
    expect(await one.metrics()).toMatch(/expiry_timestamp_seconds\{name="b.test"\} 0\n/);
  });

  test('no order is made for a name that a client chose', async () => {
    const { authority, start } = await scene();
    const one = await start({ names: 'a.test *' });
    await expect(one.serial('other.test')).rejects.toThrow(/unrecognized name/);
    await one.server.inject('http://other.test/.well-known/acme-challenge/token');
    await one.certified();
    expect(authority.orders.map(({ name }) => name)).toEqual(['a.test']);
    expect(one.logs.join()).toContain('leaves out a name');
  });

  test('a refused nonce is tried again', async () => {
    const { authority, start } = await scene();
    const isFirst = (path) => authority.requests.filter((one) => one === path).length === 1;
    authority.intercept = (path) =>
      !/directory|nonce/.test(path) && isFirst(path) && authority.problem(400, 'badNonce', 'stale');
    const one = await start();
    await one.certified();
    expect(one.logs).toEqual([]);
  });

  test('external account binding needs the right key, and mending it ends the back-off', async () => {
    const key = randomBytes(32).toString('base64url');
    const { root, start } = await scene({ macKeys: { one: key } });
    const acme = `eab-kid="one" eab-key-file="${root}/eab"`;
    await (await start()).logged(/Set "eab-kid" and "eab-key-file"/);
    writeFiles(root, { eab: 'd3Jvbmc' });
    await (await start({ acme })).logged(/wrong MAC.*Check "eab-kid"/);
    writeFiles(root, { eab: `${key}\n` });
    const mended = await start({ acme });
    await mended.certified();
    expect((await mended.server.inject('https://a.test/eab')).status).toBe(404);
  });

  test('a server that does not listen contacts no authority', async () => {
    const { authority, start, files } = await scene();
    const { server } = await start({ listens: false });
    await server.inject('http://a.test/');
    await server.close();
    expect([authority.requests, files(/^data/)]).toEqual([[], []]);
  });
});

describe('keeping', () => {
  test('keys are private files, and are not served even through a link', async () => {
    const { root, start, files } = await scene();
    writeFiles(root, { 'real/': '', data: { link: 'real' }, 'real/other.txt': 'other' });
    const one = await start();
    await one.certified();
    await one.server.close();
    const { server } = await start();
    const kept = files(/^real\/(acme\/.*\.pem|store\/\w+)$/);
    expect(kept.filter((name) => name.endsWith('.pem'))).toHaveLength(2);
    for (const name of kept) {
      expect(fs.statSync(`${root}/${name}`).mode & 0o777).toBe(0o600);
      for (const path of [name, name.replace('real', 'data')]) {
        expect((await server.inject(`https://a.test/${path}`)).status, path).toBe(404);
      }
    }
    expect((await server.inject('https://a.test/real/other.txt')).body).toBe('other');
  });

  test('a restart serves from the files while the store is down, and refills it', async () => {
    const { authority, start } = await scene();
    const store = sharedStore();
    const first = await start(store);
    const serial = await first.certified();
    await first.server.close();
    store.values.clear();
    store.isDown = true;
    const second = await start(store);
    expect(await second.serial()).toBe(serial);
    await second.logged(/until the store works/);
    store.isDown = false;
    await eventually(() => expect([...store.values.keys()].join()).toContain('certificates/a.test'));
    expect(authority.orders).toHaveLength(1);
  });

  test('a new replica gets the certificate from the others when the store has been emptied', async () => {
    const { authority, start, files } = await scene();
    const { values, extensions } = sharedStore();
    const serial = await (await start({ extensions })).certified();
    await eventually(() => expect([...values.keys()].join()).not.toContain('locks'));
    values.clear();
    expect(await (await start({ extensions, data: 'second' })).certified()).toBe(serial);
    await eventually(() => expect(files(/^second.*a\.test\.pem$/)).toHaveLength(1));
    expect(authority.orders).toHaveLength(1);
  });

  test("a replica answers the challenge of another's order", async () => {
    const { authority, start } = await scene();
    const { extensions } = sharedStore();
    authority.unreachable = () => second.then(() => false);
    const first = await start({ extensions });
    const second = eventually(() => expect(authority.orders).toHaveLength(1)).then(() =>
      start({ extensions, data: 'second' }),
    );
    expect(await (await second).certified()).toBe(await first.certified());
    expect(authority.orders).toHaveLength(1);
  });

  test('a damaged file is replaced', async () => {
    const { root, start, files } = await scene();
    const first = await start();
    await first.certified();
    await first.server.close();
    fs.rmSync(`${root}/data/store`, { recursive: true });
    const [file] = files(/a\.test\.pem$/);
    fs.truncateSync(`${root}/${file}`, 300);
    const second = await start();
    await second.certified();
    expect(second.logs.join()).toContain('a.test.pem is damaged');
  });

  test("one directory's certificate is not taken for another's", async () => {
    const { root, start } = await scene();
    const local = await start({ issuer: 'directory="local"' });
    const ca = fs.readFileSync(`${root}/data/acme/local/root.crt`);
    await local.serial('a.test', ca);
    const other = await start();
    await other.certified();
    await expect(other.serial('a.test', ca)).rejects.toThrow();
  });
});

describe('renewing', () => {
  test('it is due with a third of the lifetime left, and a little jitter', async () => {
    const root = parseBundle(await x509('rootCertificate', 1), []);
    const shares = [];
    for (let count = 0; count < 10; count++) {
      const { notBefore, notAfter, renewAt } = parseBundle(await x509('serverCertificate', ['a.test'], 90, root), [
        'a.test',
      ]);
      shares.push(Number(((notAfter - renewAt) / (notAfter - notBefore)).toFixed(5)));
    }
    expect(shares.filter((share) => share < 0.3333 || share > 0.3667)).toEqual([]);
    expect(new Set(shares).size).toBeGreaterThan(5);
  });

  test('a certificate that falls due is replaced without a reload', async () => {
    const { authority, start, files } = await scene();
    const usual = authority.validity;
    authority.validity = () => (authority.orders.length === 1 ? [Date.now(), Date.now() + 9000] : usual());
    const first = await start();
    await eventually(() => expect(files(/a\.test\.pem$/)).toHaveLength(1));
    await first.server.close();
    // On a slow machine the first was due on arrival. Another attribute ends that back-off.
    const one = await start({ acme: 'challenge="http-01"' });
    await eventually(() => expect(authority.orders.slice(1).at(-1)?.status).toBe('valid'));
    await eventually(async () => {
      const expiry = Number(/expiry_timestamp_seconds\S+ (\d+)/.exec(await one.metrics())[1]);
      expect(expiry * 1000).toBeGreaterThan(Date.now() + 80 * DAY);
    });
    expect(await one.serial()).toBeDefined();
  });

  test('a certificate that is due on arrival is served, and the back-off outlasts a reload until "retry"', async () => {
    const { authority, start } = await scene({ validity: overdue });
    const first = await start();
    await first.logged(/already due for renewal\. Check the clock/);
    await first.server.close();
    const lent = spy();
    const second = await start(lent);
    const serial = await second.serial();
    const status = () => lent.context.provided('status').get('acmemod')(lent.context).join();
    await eventually(() => expect(status()).toMatch(/^certificate a.test: expires \S+, next try \S+, after: the new/));
    expect(authority.orders).toHaveLength(1);

    authority.intercept = () => authority.problem(503, 'serverInternal', 'maintenance');
    await lent.context.broadcast('acmemod:retry');
    await second.logged(/answered 503: maintenance.*The present one expires/);
    expect(await second.serial()).toBe(serial);
  });

  test('the wait doubles up to a limit, is longer after a refusal, and honours Retry-After', () => {
    const minutes = (failures, details) =>
      nextBackOff({ failures, refusals: failures, outages: failures }, new Failure('no', details), 0).until / 60_000;
    for (const [wait, least] of [
      [minutes(0, {}), 5 / 60],
      [minutes(3, {}), 40 / 60],
      [minutes(5000, {}), 60],
      [minutes(0, { isRefusal: true }), 10],
      [minutes(9, { isRefusal: true }), 360],
      [minutes(0, { retryAt: DAY }), 24 * 60],
    ]) {
      expect(wait).toBeGreaterThanOrEqual(least);
      expect(wait).toBeLessThanOrEqual(least * 1.21);
    }
  });
});

describe('an authority that fails', () => {
  test.each([
    ['is no directory', { body: '<html>' }, /not with an ACME directory\. Correct "directory"/],
    ['gives plain URLs', { body: { newOrder: 'x', newAccount: 'http://127.0.0.1:1/' } }, /not https/],
    ['says too much', { body: 'x'.repeat(2 ** 21) }, /its answer is too long/],
    [
      'limits the rate',
      { status: 429, headers: { 'retry-after': '86400' }, body: { type: ':rateLimited' } },
      /staging/,
    ],
  ])('one that %s is explained', async (_, response, pattern) => {
    const { start } = await scene({ intercept: () => response });
    await (await start()).logged(pattern);
  });

  test('one that is down or untrusted is explained', async () => {
    const { authority, start } = await scene();
    const down = await start({ issuer: `directory="https://127.0.0.1:${await freePort()}/"` });
    await down.logged(/cannot reach .*ECONNREFUSED.*Check "directory"/);
    await (await start({ issuer: `directory="${authority.directory}"` })).logged(/name its root certificate in "ca"/);
  });

  test('one that sends another certificate is not believed', async () => {
    const { authority, start, files } = await scene();
    authority.intercept = (path) => path.startsWith('/certificate') && { body: authority.root };
    await (await start()).logged(/unusable: the certificate is for another key/);
    expect(files(/a\.test\.pem/)).toEqual([]);
  });

  test('one that hangs does not hold up a stop, and the lock is released', async () => {
    const { authority, start } = await scene({ intercept: () => new Promise(() => {}) });
    const store = sharedStore();
    const one = await start(store);
    await eventually(() => expect(authority.requests).toHaveLength(1));
    await one.server.close();
    expect([...store.values.keys()].join()).not.toMatch(/locks|back-off/);
  });
});

describe('the redirect', () => {
  const redirecting = (attributes, acme = LOCAL) =>
    site({
      loads: ['acmemod', 'staticmod'],
      server: HTTPS + DATADIR,
      hosts: `<host hostfilter="a.test [::1]" ${attributes}>${acme}<static dir="@ROOT@/www"/></host>`,
      files: { 'www/index.html': 'hello' },
    });

  test.each([
    ['', '/', 'https://a.test/'],
    ['', '//b.test/%7e/../a%2Fb?x=%20&y=?', 'https://a.test//b.test/%7e/../a%2Fb?x=%20&y=?'],
    ['', '/.well-known/acme-challenge/unknown', 'https://a.test/.well-known/acme-challenge/unknown'],
    ['defaulthttpsport="8443"', 'http://a.test:8080/a?', 'https://a.test:8443/a?'],
    ['defaulthttpsport="8443"', 'http://[::1]:8080/a', 'https://[::1]:8443/a'],
  ])('with [%s], %s goes to %s', async (attributes, url, location) => {
    const { get } = await redirecting(attributes);
    const { status, headers } = await get(url, {
      method: 'POST',
      headers: url.startsWith('/') ? { host: 'a.test' } : {},
    });
    expect([status, headers.location]).toEqual([308, location]);
  });

  test('HTTPS is not redirected, nor is anything with redirect="false"', async () => {
    expect((await (await redirecting('')).get('https://a.test/')).body).toBe('hello');
    const plain = await redirecting('', '<acme directory="local" redirect="false"/>');
    expect((await plain.get('http://a.test/')).body).toBe('hello');
  });

  test('a step that serves before it gets a warning', async () => {
    const { logs } = await redirecting('', `<static dir="@ROOT@/www"/>${LOCAL}`);
    expect(logs.map(({ msg }) => msg).join()).toContain('<acme> comes too late');
  });
});

describe('loading', () => {
  const remote = (more = '') => `<acme email="a@example.org" directory="https://127.0.0.1:1/" ${more}/>`;
  const host = (acme, filter = 'a.test') => `<host hostfilter="${filter}">${acme}</host>`;

  test.each([
    ['needs a <datadir>', host(LOCAL), HTTPS],
    ['needs an HTTPS port', host(LOCAL), DATADIR],
    ['an HTTPS port needs a certificate', host('')],
    ['names nothing that can have a certificate', `<host>${LOCAL}</host>`],
    ['"w*.a.test" is neither a DNS name', host(LOCAL, 'w*.a.test a_b.test')],
    ['the address 127.0.0.1 needs directory="local"', host(remote(), '127.0.0.1')],
    ['the wildcard *.a.test needs the DNS challenge', host(remote(), 'a.test *.a.test')],
    ['directly inside a <host>', host(`<site path="">${LOCAL}</site>`)],
    ['an earlier <acme> has a.test', host(LOCAL) + host(remote())],
    ['must be an https:// URL', host('<acme email="a@example.org" directory="http://127.0.0.1:1/"/>')],
    ['needs an "email"', host('<acme directory="https://127.0.0.1:1/"/>')],
    ['is not one email address', host('<acme email="ann" directory="https://127.0.0.1:1/"/>')],
    ['cannot read', host(remote('ca="@ROOT@/missing"'))],
    ['holds no certificate', host(remote('ca="@ROOT@/empty.mjs"'))],
    ['needs both', host(remote('eab-kid="one"'))],
    ['holds no key', host(remote('eab-kid="one" eab-key-file="@ROOT@/empty.mjs"'))],
    ['lacks set() or remove()', host(remote('dns="@ROOT@/empty.mjs"'))],
    ['"profile" is empty', host(remote('profile=""'))],
    ['go together', host(remote('challenge="dns-01"'))],
  ])('refuses with: %s', async (message, hosts, server = HTTPS + DATADIR) => {
    const files = { 'empty.mjs': 'export default {};' };
    await expect(site({ loads: ['acmemod'], server, hosts, files })).rejects.toThrow(message);
  });

  test("<acme> is refused in a user's file", async () => {
    const { get, logs } = await site({
      loads: ['acmemod', 'userconf'],
      host: '<userdirs homes="@ROOT@/home"/>',
      files: { 'home/sample/.ocsigen': LOCAL, 'home/sample/public_html/': '' },
    });
    await get('/~sample/');
    expect(JSON.stringify(logs)).toContain("<acme> is not allowed in a user's file");
  });
});
