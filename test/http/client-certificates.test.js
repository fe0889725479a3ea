import { once } from 'node:events';
import { expect, test } from 'vitest';
import { authority, certificate } from '../support/certificates.js';
import { send } from '../support/client.js';
import { site } from '../support/site.js';
import { ask, handshake, secureSite, session } from './secure.js';

const [staff, guests] = await Promise.all([authority('staff'), authority('guests')]);
const [alice, carol, guest] = await Promise.all([
  certificate('alice', { ca: staff }),
  certificate('carol', { ca: staff }),
  certificate('alice', { ca: guests }),
]);

const who = {
  name: 'who',
  tags: {
    who: { create: () => ({ handle: (r) => ({ kind: 'found', response: { body: r.credentials?.user ?? '-' } }) }) },
  },
};

const guarded = (name, attributes = '') =>
  `<host hostfilter="${name}.test"><ssl><clientca>@ROOT@/${name}.pem</clientca></ssl><clientcert ${attributes}/><who/></host>`;

const hosts = () =>
  secureSite({
    loads: ['accesscontrol'],
    extensions: [who],
    files: { 'staff.pem': staff.cert, 'guests.pem': guests.cert },
    hosts: `${guarded('staff', 'name="alice|bob"')}${guarded('guests')}<host><who/></host>`,
  });

async function askStaff(port, options) {
  const { status, body } = await ask(session(port, options), '/', { ':authority': 'staff.test' });
  return status === 200 ? body : status;
}

test('only a certificate of the right authority and name is let in', async () => {
  const { secure, port } = await hosts();
  const answers = [alice, carol, guest, await certificate('alice'), {}].map((identity) =>
    askStaff(secure, { servername: 'staff.test', ...identity }),
  );
  expect(await Promise.all(answers)).toEqual(['alice', 403, 403, 403, 403]);
  expect((await send(port, '/', { headers: { host: 'staff.test' } })).status).toBe(403);
});

test("another host's connection does not get round it, whatever that host has verified", async () => {
  const { secure } = await hosts();
  const shared = session(secure, { servername: 'guests.test', ...guest });
  expect((await ask(shared, '/', { ':authority': 'guests.test' })).body).toBe('alice');
  expect((await ask(shared, '/', { ':authority': 'staff.test' })).status).toBe(421);
  expect(await askStaff(secure, { servername: 'open.test', ...alice })).toBe(421);
  expect(await askStaff(secure, alice)).toBe(421);
});

test.each(['TLSv1.2', 'TLSv1.3'])('a resumed %s session is worth what it was', async (maxVersion) => {
  const { secure } = await hosts();
  async function resumed(servername, identity) {
    const first = await handshake(secure, { servername, maxVersion, ...identity });
    const [ticket] = maxVersion === 'TLSv1.2' ? [first.getSession()] : await once(first.resume(), 'session');
    const second = await handshake(secure, { servername: 'staff.test', maxVersion, session: ticket });
    const wasReused = second.isSessionReused();
    second.write('GET / HTTP/1.1\r\nhost: staff.test\r\nconnection: close\r\n\r\n');
    return [wasReused, String(Buffer.concat(await second.toArray())).slice(9, 12)];
  }
  expect(await resumed('staff.test', alice)).toEqual([true, '200']);
  expect(await resumed('staff.test', guest)).toEqual([true, '403']);
  expect(await resumed('staff.test', {})).toEqual([true, '403']);
  expect(await resumed('guests.test', guest)).toEqual([false, '403']);
});

test('<clientcert> without an authority, and an authority that is no certificate, fail the load', async () => {
  await expect(site({ loads: ['accesscontrol'], host: '<clientcert/>' })).rejects.toThrow('no authority is named');
  await expect(site({ files: { ca: 'text' }, host: '<ssl><clientca>@ROOT@/ca</clientca></ssl>' })).rejects.toThrow(
    'is not a PEM certificate',
  );
});
