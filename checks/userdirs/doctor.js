// What `ozoned doctor` says, against what the server does.
import assert from 'node:assert/strict';
import { check, until } from '../../bench/harness.js';
import { diagnose, doctor, MEMBER, publish, SERVER, serve, shell, userdirs } from '../support/shared-host.js';

const { server, get } = await serve(`<host>${await userdirs()}</host>`);

await check("doctor finds the server's account, and no fault in a site that works", async () => {
  await publish('games');
  const { code, output } = await doctor();
  assert.equal(code, 0, output);
  assert.match(output, new RegExp(`reads files as ${SERVER}, the account of its running worker`));
});

// Each mistake, a URL that it breaks, and who makes it if not the user.
for (const [mistake, url, account] of [
  ['chmod 700 .', ''],
  ['chmod 750 .', ''],
  ['chmod 700 public_html', ''],
  ['chmod 600 public_html/index.html', ''],
  ['chmod 600 .ocsigen', ''],
  ['chmod 600 .htpasswd', 'club/list.txt'],
  ['chmod 644 public_html/id.cgi', 'id.cgi'],
  ['mv .ocsigen public_html', ''],
  [`chgrp ${SERVER} public_html/index.html; chmod 604 public_html/index.html`, '', 'root'],
  [`setfacl -m u:${SERVER}:- public_html/index.html`, ''],
  [`setfacl -m u:${SERVER}:r,m:x public_html/index.html`, ''],
]) {
  await check(`doctor's command mends: ${mistake}`, async () => {
    await publish('games');
    await shell('games', mistake, account);
    const status = async () => (await get(`/~games/${url}`, { headers: MEMBER })).status;
    assert.notEqual(await status(), 200);
    const reports = await Promise.all([diagnose(), diagnose(`/~games/${url}`)]);
    const [commands, forUrl] = reports.map(({ code, output }) => {
      assert.equal(code, 1, output);
      return output.match(/^ {4}(chmod|setfacl|mv) .*/gm);
    });
    assert.equal(commands?.length, 1, reports[0].output);
    assert.deepEqual(forUrl, commands);
    await shell('games', commands[0]);
    await until('the page to be served', async () => (await status()) === 200, 10);
  });
}

for (const [change, url] of [
  ['chmod 700 public_html/docs', 'docs/page.html'],
  ['chmod 600 public_html/club/list.txt', 'club/list.txt'],
]) {
  await check(`doctor offers a command only when asked for the URL: ${change}`, async () => {
    await publish('games');
    await shell('games', change);
    const [whole, page] = await Promise.all([diagnose(), diagnose(`/~games/${url}`)]);
    assert.equal(whole.code, 0, whole.output);
    assert.match(whole.output, /these are private/);
    assert.doesNotMatch(whole.output, /chmod/);
    await shell('games', /^ {4}chmod .*/m.exec(page.output)[0]);
    assert.equal((await get(`/~games/${url}`, { headers: MEMBER })).status, 200);
  });
}

for (const [mistake, url, expected, account] of [
  [`echo '<statik dir="."/>' > .ocsigen`, '', /\.ocsigen:1:2: .*\n +1 \| <statik/],
  [`sed -i 's|"club"|"~games/club"|' .ocsigen`, '', /\.ocsigen:1:\d+: .*\n +1 \| <site path="~games\/club">/],
  ['echo "Require valid-user" > public_html/docs/.htaccess', 'docs/page.html', /docs\/\.htaccess/],
  ['chown daemon public_html/id.php', 'id.php', /id\.php is not run: .*does not belong/, 'root'],
  ['ln -s ../../daemon/public_html/index.html public_html/a.html', 'a.html', /a\.html.*link/s],
  ['rm .htpasswd', 'club/list.txt', /\.htpasswd does not exist/],
  ['rm public_html/index.html', '', /has no index/],
  ['rm -r public_html', '', /public_html does not exist/],
]) {
  await check(`doctor finds: ${mistake}`, async () => {
    await publish('games');
    await shell('games', mistake, account);
    const { status } = await get(`/~games/${url}`, { headers: MEMBER });
    assert.ok(status >= 400, `the server answers ${status}`);
    for (const { code, output } of await Promise.all([diagnose(), diagnose(`${server.url}/~games/${url}`)])) {
      assert.match(output, expected);
      assert.equal(code, 1, output);
    }
  });
}

for (const [arrangement, account] of [
  [`chgrp -R ${SERVER} .; chmod -R o= .; chmod g+x .`, 'root'],
  [`chmod -R go= .; setfacl -R -m u:${SERVER}:rX .`],
  [`chmod -R go= .; setfacl -R -m g:${SERVER}:rX .`],
  ['chmod 711 public_html public_html/docs'],
]) {
  await check(`doctor accepts what the server can read: ${arrangement}`, async () => {
    await publish('games');
    await shell('games', arrangement, account);
    assert.equal((await get('/~games/club/list.txt', { headers: MEMBER })).status, 200);
    const { code, output } = await diagnose();
    assert.equal(code, 0, output);
  });
}
