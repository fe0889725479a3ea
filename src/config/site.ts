/** The declarations of what the core, and no extension, provides inside a `<host>`. `chain/compile/` reads them. */
import { orEmpty, SIZE } from './schema/values.js';
import type { Declaration } from './schema/xsd.js';

export const SITE = {
  description: 'Runs its steps for the requests below a path. Sites may nest.',
  attributes: {
    path: { description: 'The path below the enclosing site, in whole segments. An empty one matches every path.' },
    dir: { description: 'Another name for `path`.' },
    slash: {
      type: ['redirect', 'optional'],
      description:
        "With `optional`, a GET for the site's path without its final slash enters the site too. Default: `redirect`.",
    },
    charset: { type: 'charset', description: 'The charset declared for text files of this site.' },
  },
} as const satisfies Declaration;

export const SITE_BODY_LIMIT: Declaration = {
  description: 'The largest request body in this host or site; a larger one gets 413.',
  text: orEmpty(SIZE),
};
