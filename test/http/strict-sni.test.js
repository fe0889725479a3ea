import { expect, test } from 'vitest';
import { certificate, certificateFiles, ssl } from '../support/certificates.js';
import { site } from '../support/site.js';
import { handshake } from './secure.js';

const STRICT = '<ssl><strictsni/></ssl>';
const WWW = '<static dir="@ROOT@"/>';
const files = { ...(await certificateFiles('*.main.test')), ...(await certificateFiles('own.test')) };

/** Resolves to a function that gives the subject of each name's certificate, or `refused`. */
async function listening(hosts, { more = '<strictsni/>', ...parts } = {}) {
  const server = `<port protocol="HTTPS">127.0.0.1:0</port>${ssl('*.main.test', undefined, more)}`;
  const made = await site({ files, loads: ['staticmod'], server, hosts, ...parts });
  const { port } = new URL((await made.server.listen())[1]);
  const outcome = (options) =>
    handshake(port, typeof options === 'string' ? { servername: options } : options).then(
      (socket) => socket.getPeerCertificate().subject.CN,
      (error) => (/unrecognized name/.test(error.message) ? 'refused' : error.message),
    );
  return (...names) => Promise.all(names.map(outcome));
}

test('only the names of hosts get a certificate, whatever else it covers', async () => {
  const ask = await listening('<host hostfilter="a.main.test *.b.test c.test:1"/>');
  expect(await ask('A.main.test', 'x.y.b.test')).toEqual(Array(2).fill('*.main.test'));
  expect(await ask('z.main.test', 'b.test', 'c.test', '')).toEqual(Array(4).fill('refused'));
});

test('a host for all names stands for the names in the certificate', async () => {
  const ask = await listening(`<host>${WWW}</host>`);
  expect(await ask('z.main.test')).toEqual(['*.main.test']);
  expect(await ask('main.test', 'a.b.main.test', '.main.test', '')).toEqual(Array(4).fill('refused'));
});

test('a client without SNI is let in if a host names the address', async () => {
  expect(await (await listening('<host hostfilter="127.0.0.1"/>'))('', 'a.test')).toEqual(['*.main.test', 'refused']);
});

test("it works in an empty default host, which hides no later host's certificate", async () => {
  const ask = await listening(`<host>${STRICT}</host><host hostfilter="own.test">${ssl('own.test')}</host>`, {
    more: '',
  });
  expect(await ask('own.test', 'z.main.test', '')).toEqual(['own.test', 'refused', 'refused']);
});

test('it is off with "false", and on the ports that its host does not have', async () => {
  const ask = await listening(`<host hostfilter="*:1">${STRICT}</host>`, { more: '<strictsni>false</strictsni>' });
  expect(await ask('else.test', '')).toEqual(Array(2).fill('*.main.test'));
});

test("an extension's certificate is presented, also for tls-alpn-01", async () => {
  const challenge = { ...(await certificate('new.test')), protocol: 'acme-tls/1' };
  const find = ({ protocols }) => (protocols.includes('acme-tls/1') ? challenge : undefined);
  const extensions = [{ name: 'source', provides: { certificates: { source: { isConfigured: () => true, find } } } }];
  const ask = await listening(`<host>${WWW}</host>`, { extensions });
  const validation = { servername: 'new.test', ALPNProtocols: ['acme-tls/1'] };
  expect(await ask(validation, 'new.test')).toEqual(['new.test', 'refused']);
});

test('a wrong value is an error, and a host that turns it off gets a warning', async () => {
  await expect(site({ server: '<ssl><strictsni>maybe</strictsni></ssl>' })).rejects.toThrow(/bad <strictsni>/);
  const { logs } = await site({ server: STRICT, host: '<ssl><strictsni>false</strictsni></ssl>' });
  expect(logs[0].msg).toContain('cannot turn off');
});
