import { expect, test } from 'vitest';
import { isPublicAddress } from '../../examples/site-api/dns/public-address.ts';
import { certificate } from '../support/certificates.js';
import { eventually } from '../support/command.js';
import { RCODE } from './dns-servers.js';
import { refusal } from './example.js';
import { siteApi } from './site-api.js';

const CHECK = '/dns/check-dns-over-tls';
const TRUSTING = 'allow="127.0.0.1" ca="ca.pem"';

test('/dns/lookup lists records, one to a line, and tells absence from failure', async () => {
  const { ask, dns } = await siteApi({
    lookup: 'timeout="20"',
    zone: {
      'full.test': {
        A: ['192.0.2.1', '192.0.2.2'],
        AAAA: ['2001:db8::1'],
        MX: [{ preference: 10, exchange: 'mail.full.test' }],
        TXT: [['v=spf1 ', '-all'], 'café\nA 192.0.2.66'],
      },
      'alias.test': { CNAME: ['full.test'] },
      '_x.xn--bcher-kva.test': { MX: [{ preference: 0, exchange: '.' }] },
      'empty.test': {},
      'broken.test': RCODE.SERVFAIL,
    },
  });
  const lookUp = (domain) => ask('/dns/lookup', { domain });

  for (const domain of ['a b.test', 'full.test/x', 'a..test', '.', '127.0.0.1', `${'a'.repeat(64)}.test`, 'a\0.test']) {
    expect(await lookUp(domain), domain).toMatchObject(refusal(400, '"domain" is not a domain name'));
  }
  expect((await lookUp(`${'a.'.repeat(125)}test`)).status).toBe(400);
  expect(await lookUp('')).toMatchObject(refusal(400, 'the "domain" parameter is missing'));
  expect(dns.asked).toEqual([]);

  expect((await lookUp('Full.Test.')).body.split('\n')).toEqual([
    'A 192.0.2.1',
    'A 192.0.2.2',
    'AAAA 2001:db8::1',
    'MX mail.full.test.',
    'TXT v=spf1 -all',
    'TXT café\\010A 192.0.2.66',
    '',
  ]);
  expect((await lookUp('alias.test')).body).toBe('CNAME full.test.\n');
  expect((await lookUp('_x.bücher.test')).body).toBe('MX .\n');
  expect(await lookUp('absent.test')).toMatchObject(refusal(404, 'no DNS entry was found'));
  expect(await lookUp('empty.test')).toMatchObject(refusal(404, 'no DNS entry was found'));
  expect(await lookUp('broken.test')).toMatchObject(refusal(502, 'the resolver failed with ESERVFAIL'));
});

test('the TLS check wants a trusted certificate for the name, and a DNS answer to its query', async () => {
  const manners = {
    'absent.test': (socket, answer) => socket.write(answer({ flags: RCODE.NXDOMAIN })),
    'pieces.test': (socket, answer) => socket.write(answer().subarray(0, 1), () => socket.write(answer().subarray(1))),
    'echo.test': (socket, answer) => socket.write(answer({ type: 'query' })),
    'other-id.test': (socket, answer, id) => socket.write(answer({ id: id ^ 1 })),
    'short.test': (socket, answer) => socket.end(answer().subarray(0, -1)),
    'garbage.test': (socket) => socket.write('\0\x02no'),
    'http.test': (socket) => socket.end('HTTP/1.1 400 Bad Request\r\n\r\n'),
  };
  const { ask, dot } = await siteApi({ manners, check: `${TRUSTING} timeout="20"` });
  const verdict = async (query) => {
    const { status, body } = await ask(CHECK, { ip: '127.0.0.1', name: 'dns.test', ...query });
    expect(status).toBe(200);
    return body;
  };

  expect(await verdict()).toBe('supported');
  for (const name of Object.keys(manners)) {
    const expected = ['absent.test', 'pieces.test'].includes(name) ? 'supported' : 'unsupported';
    expect(await verdict({ 'lookup-name': name }), name).toBe(expected);
  }
  expect(await verdict({ name: 'other.test' })).toBe('unsupported');
  dot.server.setSecureContext(await certificate('dns.test'));
  expect(await verdict()).toBe('unsupported');
  expect(dot.asked).toEqual(['icelk.dev', ...Object.keys(manners)]);
  await eventually(() => expect(dot.open).toBe(0));
});

test('servers that stay silent are given up on', async () => {
  const { ask, dot } = await siteApi({
    zone: { 'silent.test': null },
    manners: { 'silent.test': () => {} },
    lookup: 'timeout="0.2"',
    check: `${TRUSTING} timeout="0.2"`,
  });
  const lookup = await ask('/dns/lookup', { domain: 'silent.test' });
  expect(lookup).toMatchObject(refusal(504, 'the resolver did not answer in time'));
  const check = await ask(CHECK, { ip: '127.0.0.1', name: 'dns.test', 'lookup-name': 'silent.test' });
  expect(check).toMatchObject({ status: 200, body: 'unsupported' });
  await eventually(() => expect(dot).toMatchObject({ connections: 1, open: 0 }));
});

// Each address here is a spelling of the test's own server, so even a broken guard would reach nothing else.
test('as configured in the sample, the TLS check does not connect to loopback, however it is spelt', async () => {
  const { ask, dot } = await siteApi();
  const check = (ip, query) => ask(CHECK, { ip, name: 'dns.test', ...query });
  for (const ip of ['127.0.0.1', '::ffff:127.0.0.1', '::FFFF:7F00:1', '0:0:0:0:0:ffff:7f00:0001']) {
    expect(await check(ip), ip).toMatchObject(refusal(403, '"ip" is not a public address'));
  }
  for (const ip of ['127.1', '2130706433', '0x7f.0.0.1', '0177.0.0.1']) {
    expect(await check(ip), ip).toMatchObject(refusal(400, '"ip" is not an IP address'));
  }
  expect(await check('127.0.0.1', { name: '' })).toMatchObject(refusal(400, 'the "name" parameter is missing'));
  expect(await check('127.0.0.1', { 'lookup-name': 'a..b' })).toMatchObject(
    refusal(400, '"lookup-name" is not a domain name'),
  );
  expect(dot.connections).toBe(0);
});

test('allowing one block allows no other', async () => {
  const { ask, dot } = await siteApi({ check: 'allow="127.0.0.2/31" ca="ca.pem"' });
  expect((await ask(CHECK, { ip: '127.0.0.1', name: 'dns.test' })).status).toBe(403);
  expect(dot.connections).toBe(0);
});

test('only addresses of the Internet count as public', () => {
  const others = `0.0.0.0 0.255.255.255 10.0.0.0 10.255.255.255 100.64.0.0 100.127.255.255 127.255.255.255 169.254.0.1
    172.16.0.0 172.31.255.255 192.0.0.8 192.0.2.1 192.88.99.1 192.168.255.255 198.18.0.0 198.19.255.255 198.51.100.1
    203.0.113.1 224.0.0.1 240.0.0.1 255.255.255.255 :: ::1 fe80::1 fe80::1%lo fec0::1 fc00::1 fd00::1 ff02::1 100::1
    2001:db8::1 3fff::1 2001::1 2002:a00:1:: 64:ff9b::a00:1 64:ff9b:1::1 ::ffff:10.0.0.1 ::ffff:a00:1 ::ffff:0:a00:1
    ::10.0.0.1 ::a00:1 ::11.0.0.1 2600::1%lo localhost 11.1 011.0.0.1 [2600::1] 11.0.0.1:853 11.0.0.0/8`;
  expect([...others.split(/\s+/), '', ' 11.0.0.1'].filter(isPublicAddress)).toEqual([]);
  const neighbours = `1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 126.255.255.255 128.0.0.0 172.15.255.255
    172.32.0.0 192.169.0.0 198.20.0.0 223.255.255.255 2001:200::1 2003::1 2600::1`;
  expect(neighbours.split(/\s+/).filter((address) => !isPublicAddress(address))).toEqual([]);
});
