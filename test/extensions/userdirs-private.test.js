import { describe, expect, test } from 'vitest';
import { site } from '../support/site.js';

const CGI = 'cgi="unix:@ROOT@/\\1.sock"';
const LATER = '<static regexp="~ann/(.*)" dest="@ROOT@/home/ann/public_html/\\1"/>';

/** `files` are in ann's home. */
async function ann(files, { attributes = '', before = '', after = LATER } = {}) {
  const made = await site({
    loads: ['userconf'],
    host: `${before}<userdirs homes="@ROOT@/home" ${attributes}/>${after}`,
    files: Object.fromEntries(Object.entries(files).map(([name, entry]) => [`home/ann/${name}`, entry])),
  });
  return (path) => made.get(`/~ann/${path}`);
}

const secrets = (names, folder) => Object.fromEntries(names.map((name) => [`${folder}/${name}`, 'SECRET']));

describe('a link into a dot folder', () => {
  const BLOG = { '.blog/www/index.html': 'blog', 'public_html/blog': { link: '../.blog/www' } };

  test.each(['.blog', '../.blog', '../.local/share/blog', '../.html'])('is served: %s', async (link) => {
    const get = await ann({ [`public_html/${link}/index.html`]: 'blog', 'public_html/blog': { link } });
    expect(await get('blog/')).toMatchObject({ status: 200, body: 'blog' });
  });

  test('is listed, without the dotfiles below it', async () => {
    const files = { ...BLOG, '.blog/www/all/post.txt': '', '.blog/www/all/.draft': '' };
    const { body } = await (await ann(files, { before: '<listdirs value="true"/>' }))('blog/all/');
    expect([body.includes('post.txt'), body.includes('.draft')]).toEqual([true, false]);
  });

  test('opens no dotfile or script below its target', async () => {
    const names = ['.env', '.git/config', 'db.php', 'db.php.bak'];
    const link = { 'public_html/db.txt': { link: '../.blog/www/db.php' } };
    const get = await ann({ ...BLOG, ...secrets(names, '.blog/www'), ...link });
    for (const url of [...names.map((name) => `blog/${name}`), 'db.txt']) {
      expect((await get(url)).body, url).not.toBe('SECRET');
    }
  });

  test.each(['.ocsigen', '.ocsigen.bak', '.htpasswd', '.blog/.htaccess', '.htpasswds/club', '.blog/members'])(
    'does not open %s',
    async (name) => {
      const rules = '<site path="club"><authbasic realm="r"><htpasswd file=".blog/members"/></authbasic></site>';
      const get = await ann({
        '.blog/members': '',
        [name]: '',
        '.ocsigen': rules,
        '.plan': 'plan',
        'public_html/plan.txt': { link: '../.plan' },
        'public_html/a.txt': { link: `../${name}` },
      });
      expect([(await get('plan.txt')).status, (await get('a.txt')).status]).toEqual([200, 404]);
    },
  );

  test("opens no dotfile through the administrator's own link to the folder", async () => {
    const files = { ...secrets(['.env', '.git/config', '../.htpasswd'], 'public_html'), 'public_html/a.txt': 'a' };
    const links = { '../../mirror': { link: 'home/ann/public_html' }, 'public_html/b.txt': { link: '../.htpasswd' } };
    const get = await ann({ ...files, ...links }, { after: '<static regexp="~ann/m/(.*)" dest="@ROOT@/mirror/\\1"/>' });
    expect((await get('m/a.txt')).body).toBe('a');
    for (const name of ['.env', '.git/config', 'b.txt']) expect((await get(`m/${name}`)).status, name).toBe(404);
  });

  test("stays under the administrator's <hidefile>", async () => {
    const get = await ann(BLOG, { before: '<hidefile><regexp regexp=".*/\\.blog/.*"/></hidefile>', after: '' });
    expect((await get('blog/index.html')).status).toBe(404);
  });

  test('of another home is not served, even if all links are followed', async () => {
    const files = { ...BLOG, '../bob/.mail/a.txt': 'SECRET', 'public_html/bob': { link: '../../bob/.mail' } };
    const { get } = await site({
      loads: ['userconf'],
      host: '<followsymlinks value="always"/><userdirs homes="@ROOT@/home"/>',
      files: Object.fromEntries(Object.entries(files).map(([name, entry]) => [`home/ann/${name}`, entry])),
    });
    expect([(await get('/~ann/blog/')).status, (await get('/~ann/bob/a.txt')).status]).toEqual([200, 404]);
  });
});

describe('cgiextensions', () => {
  const attributes = `${CGI} cgiextensions=".pl, *.py sh"`;
  const NO_SERVER = 'scripts are not enabled';

  test('chooses what runs', async () => {
    const scripts = ['a.pl', 'a.py', 'a.sh', 'app/index.py', 'cgi-bin/a', 'example.pl/a.py'];
    const get = await ann(secrets([...scripts, 'a.cgi', 'a.rb'], 'public_html'), { attributes });
    for (const url of [...scripts, 'app/', 'a.py/b.sh']) expect((await get(url)).body, url).toContain(NO_SERVER);
    expect(await get('a.cgi')).toMatchObject({ status: 403, body: expect.not.stringContaining(NO_SERVER) });
    expect((await get('a.rb')).status).toBe(200);
  });

  test.each([null, '<static dir="."/>', '<static regexp="raw" dest="a.py"/>'])(
    'keeps the source from being served under the rules %s',
    async (rules) => {
      const names = [
        'a.py',
        'B.PY',
        'a.py~',
        '#a.py#',
        'a.py.bak',
        'a.sh.gz',
        'a.sh.1',
        '__pycache__/a.cpython-311.pyc',
      ];
      const get = await ann(
        {
          ...secrets([...names, 'a.shtml', 'notes.py.docx', '../.app/b.py'], 'public_html'),
          '.ocsigen': rules,
          'public_html/a.txt': { link: 'a.py' },
          'public_html/b.txt': { link: '../.app/b.py' },
        },
        { attributes },
      );
      for (const name of [...names, 'a.txt', 'b.txt', 'raw']) {
        expect((await get(name.replaceAll('#', '%23'))).body, name).not.toBe('SECRET');
      }
      for (const name of ['a.shtml', 'notes.py.docx']) expect((await get(name)).status, name).toBe(200);
    },
  );

  test.each([
    ['cgiextensions="py"', 'no meaning without "cgi"'],
    [`${CGI} cgiextensions=" "`, 'is empty'],
    [`${CGI} cgiextensions="pl|py"`, '"pl|py" is not a file extension'],
    [`${CGI} php="unix:/run/\\1" cgiextensions="php"`, 'already runs *.php'],
  ])('refuses %s', async (attributes, message) => {
    await expect(ann({}, { attributes })).rejects.toThrow(message);
  });
});
