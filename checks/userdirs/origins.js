// What one user's pages can reach of another's, in a browser.
import assert from 'node:assert/strict';
import { check } from '../../bench/harness.js';
import { launchChromium } from '../support/chromium.js';
import { ids, serve, USERS, userdirs } from '../support/shared-host.js';

const { server } = await serve(`<host hostfilter="*.users.test">${await userdirs('domain="users.test"')}</host>
  <host hostfilter="127.0.0.1">${await userdirs()}</host>`);

await check('in Chromium, each user under "domain" has an origin of their own', async () => {
  const browser = await launchChromium(['*.users.test']);
  try {
    const page = await browser.newPage();
    /** What a page of the second site can get from the first. */
    const reach = async (first, second) => {
      await page.goto(first);
      assert.equal(await page.title(), 'daemon');
      await page.evaluate(() => localStorage.setItem('note', 'private'));
      await page.goto(second);
      assert.equal(await page.title(), 'games');
      return page.evaluate(
        async (url) => ({
          stored: localStorage.getItem('note'),
          fetched: await fetch(`${url}docs/page.html`).then(
            (response) => response.text(),
            () => null,
          ),
        }),
        first,
      );
    };
    const own = USERS.map((user) => `http://${user}.users.test:${server.port}/`);
    assert.deepEqual(await reach(...own), { stored: null, fetched: null });
    assert.equal((await page.goto(`${own[1]}~daemon/`)).status(), 404);
    assert.equal((await (await page.goto(`${own[1]}id.php`)).json()).uid, ids.games.uid);
    const shared = USERS.map((user) => `${server.url}/~${user}/`);
    assert.deepEqual(await reach(...shared), { stored: 'private', fetched: 'page' });
  } finally {
    await browser.close();
  }
});
