import { expect, test } from 'vitest';
import { writeFiles } from '../support/files.js';
import { site } from '../support/site.js';

test('a secret folder hides all below it, under any name, even if it is made after loading', async () => {
  const hide = {
    attributes: { path: {} },
    create({ attributes }, context) {
      context.neverServe(attributes.path);
      return {};
    },
  };
  const { root, get } = await site({
    loads: ['staticmod', 'extendconfiguration'],
    extensions: [{ name: 'hide', tags: { hide } }],
    host: '<hide path="@ROOT@/link/keys/"/><listdirs value="true"/><static dir="@ROOT@"/>',
    files: { 'real/keys.txt': 'public', link: { link: 'real' } },
  });
  writeFiles(root, { 'real/keys/deep/one': 'secret' });
  for (const path of ['/link/keys/deep/one', '/real/keys/deep/one', '/real/keys/deep/', '/real/keys/', '/real/keys']) {
    expect((await get(path)).status, path).toBe(404);
  }
  expect((await get('/real/')).body).not.toContain('keys/');
  expect((await get('/real/keys.txt')).body).toBe('public');
});
