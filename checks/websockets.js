// WebSockets over HTTP/2 in a real browser. Needs chromium and openssl on PATH.
import assert from 'node:assert/strict';
import { check, finish, MAIN, PROJECT, run } from '../bench/harness.js';
import { launchChromium } from './support/chromium.js';
import { webSocketSite } from './support/websockets.js';

const browser = await launchChromium();
const { server, page, baseURL, assertLogged, assertEchoes } = await webSocketSite(browser, PROJECT);

await check('a step, an upstream and an application echo short and long messages, and close cleanly', assertEchoes);

await check('a page, a missing file and a password each refuse it', async () => {
  for (const path of ['/index.html', '/none', '/private/step']) {
    await assert.rejects(
      page.evaluate((path) => join(path), path),
      /was refused/,
    );
  }
});

await check('after a login, the password opens it', async () => {
  await page.goto(`${baseURL.replace('//', '//sample:example@')}/private/`);
  await page.goto('/');
  const echoed = await page.evaluate(async () => {
    const socket = await join('/private/step');
    return echo(socket, 'hello').finally(() => socket.close());
  });
  assert.equal(echoed, true);
  await assertLogged(4);
});

await check('with 200 open, each echoes and pages still load', async () => {
  const outcome = await page.evaluate(async () => {
    const sockets = [];
    while (sockets.length < 200) sockets.push(await join('/step'));
    const echoed = await Promise.all(sockets.map((socket, index) => echo(socket, String(index))));
    const { status } = await fetch('/?again', { signal: AbortSignal.timeout(20_000) });
    for (const socket of sockets) socket.close();
    return [echoed.every(Boolean), status];
  });
  assert.deepEqual(outcome, [true, 200]);
  await assertLogged(204);
});

await check('an open one outlasts a reload, and a new one opens after it', async () => {
  await page.evaluate(async () => Object.assign(globalThis, { old: await join('/proxy/') }) && undefined);
  await run(process.execPath, [MAIN, 'reload', '-c', server.conf]);
  const echoed = await page.evaluate(async () => {
    await fetch('/?reloaded');
    const sockets = [old, await join('/proxy/')];
    return Promise.all(sockets.map((socket) => echo(socket, 'hello').finally(() => socket.close())));
  });
  assert.deepEqual(echoed, [true, true]);
  await assertLogged(206);
});

await browser.close();
finish();
