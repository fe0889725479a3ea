// Sessions, WebSockets, nonces, types and charsets in a real browser, with the pages of examples/site-api.
// Needs chromium on PATH.
import assert from 'node:assert/strict';
import path from 'node:path';
import { gzipSync } from 'node:zlib';
import { check, finish, MAIN, PROJECT, processTree, run, startOzoned, until, write } from '../bench/harness.js';
import { launchChromium } from './support/chromium.js';

const scripts = `<!doctype html><title>Scripts</title>
<script nonce="">document.documentElement.classList.add('with')</script>
<script>document.documentElement.classList.add('without')</script>
<script nonce="guessed">document.documentElement.classList.add('guessed')</script>`;
write({ 'www/guarded.html': `!> nonce\n${scripts}`, 'www/unguarded.html': scripts });

const svg = '<svg xmlns="http://www.w3.org/2000/svg" width="17" height="9"/>';
const latin1 = (text) => Buffer.from(text, 'latin1');
write({
  'www/module.cjs': 'globalThis.ran = true;',
  'www/packed.svgz': gzipSync(svg),
  'www/plain.svgz': svg,
  'www/latin.html': latin1('<meta charset="iso-8859-1"><p>déjà</p>'),
  'www/large.html': latin1(`<meta charset="iso-8859-15"><!--${' '.repeat(300_000)}--><p>déjà</p>`),
  'www/utf16.html': Buffer.from('\ufeff<p>déjà</p>', 'utf16le'),
  'www/undeclared.html': '<p>déjà</p>',
});

const example = path.join(PROJECT, 'examples/site-api');
const server = await startOzoned(
  `<datadir>data</datadir>
  <extension module="${example}/index.ts"/>
  <host>
    <wsping path="ws-ping"/>
    <site path="admin">
      <authsession route="auth" login="login.html"><plain login="sample" password="example"/></authsession>
      <static dir="${example}/admin"/>
    </site>
    <static dir="www"/>
    <present/>
    <deflate compress="only"><type>image/*</type></deflate>
  </host>`,
  { loads: ['staticmod', 'authsession', 'presentmod', 'deflatemod'] },
);

const browser = await launchChromium();
const page = await browser.newPage({ baseURL: server.url });
const heading = (name) => page.getByRole('heading', { name }).waitFor();

async function logIn(password) {
  await page.getByLabel('Login').fill('sample');
  await page.getByLabel('Password').fill(password);
  await page.getByRole('button', { name: 'Log in' }).click();
}

await check('a visitor gets the form, and a wrong password no session', async () => {
  assert.equal((await page.goto('/admin/')).status(), 401);
  await logIn('wrong');
  await page.getByText('the login or the password is wrong').waitFor();
  assert.deepEqual(await page.context().cookies(), []);
});

await check('the form logs in and leads back, with a cookie that scripts cannot read', async () => {
  await page.goto('/admin/?from=here');
  await logIn('example');
  await heading('You are logged in');
  assert.equal(page.url(), `${server.url}/admin/?from=here`);
  assert.equal((await page.context().cookies()).length, 1);
  assert.equal(await page.evaluate(() => document.cookie), '');
});

await check('the session outlasts a reload of the server', async () => {
  const workers = () => processTree(server.child.pid).slice(1);
  const old = workers().map(({ pid }) => pid);
  assert.notEqual(old.length, 0);
  await run(process.execPath, [MAIN, 'reload', '-c', server.conf]);
  // The old worker would answer once more on each connection that the browser has kept open.
  await until('the old worker to end', async () => {
    assert.equal((await page.goto('/admin/')).status(), 200);
    return workers().every(({ pid }) => !old.includes(pid));
  });
  assert.equal((await page.goto('/admin/?after=reload')).status(), 200);
  await heading('You are logged in');
});

await check('logging out brings the form back, also for a page seen before', async () => {
  await page.getByRole('button', { name: 'Log out' }).click();
  await heading('Log in');
  assert.deepEqual(await page.context().cookies(), []);
  assert.equal((await page.goto('/admin/?from=here')).status(), 401);
});

await check('a WebSocket echoes text and bytes, and closes cleanly', async () => {
  await page.goto('/unguarded.html');
  const outcome = await page.evaluate(
    () =>
      new Promise((resolve) => {
        const echoes = [];
        const socket = Object.assign(new WebSocket(`ws://${location.host}/ws-ping`), { binaryType: 'arraybuffer' });
        socket.onopen = () => {
          socket.send('héllo');
          socket.send(new Uint8Array([0, 255]));
        };
        socket.onmessage = ({ data }) => {
          if (echoes.push(typeof data === 'string' ? data : [...new Uint8Array(data)]) === 2) socket.close(1000);
        };
        socket.onclose = ({ code }) => resolve({ echoes, code });
        setTimeout(resolve, 30_000, { echoes, code: 'still open' });
      }),
  );
  assert.deepEqual(outcome, { echoes: ['héllo', [0, 255]], code: 1000 });
});

await check('under "nonce", only the script with the nonce runs, on each visit', async () => {
  const ran = async (url) => {
    await page.goto(url);
    return page.locator('html').getAttribute('class');
  };
  assert.equal(await ran('/unguarded.html'), 'with without guessed');
  assert.equal(await ran('/guarded.html'), 'with');
  assert.equal(await ran('/guarded.html'), 'with');
});

await check('a .cjs file runs as a module, and a .svgz shows as an image', async () => {
  await page.goto('/unguarded.html');
  assert.equal(await page.evaluate(() => import('/module.cjs').then(() => globalThis.ran)), true);
  for (const src of ['/packed.svgz', '/plain.svgz']) {
    const width = await page.evaluate(async (src) => {
      const image = Object.assign(new Image(), { src });
      await image.decode();
      return image.naturalWidth;
    }, src);
    assert.equal(width, 17, src);
  }
});

await check('each page is read in its own charset', async () => {
  for (const name of ['latin', 'large', 'utf16', 'undeclared']) {
    await page.goto(`/${name}.html`);
    assert.equal(await page.locator('p').textContent(), 'déjà', name);
  }
});

await browser.close();
finish();
