import { createHash } from 'node:crypto';
import { resolve } from 'node:path';
import { buffer } from 'node:stream/consumers';
import {
  type Answer,
  andThen,
  defineExtension,
  defineTag,
  found,
  type LocalFile,
  next,
  type Presentation,
  type Presenter,
  type Reply,
  type Request,
} from 'ozoned';
import { hasDirectives, MARK_BYTES, parseDirectives } from './directives.js';
import { allowIps, cache, download, hide, nonce } from './presenters.js';
import { templatePresenter } from './templates.js';

/** A page is presented in memory, for each request. */
const MAX_FILE_BYTES = 4 * 1024 * 1024;

const present = defineTag({
  attributes: { templates: {} },
  create({ attributes: { templates } }, context) {
    const tmpl = templatePresenter(templates && resolve(templates));
    const named = new Map([['tmpl', tmpl], ...context.provided('presenters')]);
    const bySuffix = [...context.provided('filePresenters')];

    async function run(request: Request, response: Reply, file: LocalFile, own: readonly Presenter[]): Promise<Answer> {
      if (file.size > MAX_FILE_BYTES) throw new Error('it is larger than 4 MiB');
      const { directives, body } = parseDirectives(file.bytes ?? (await buffer(file.stream())));
      const calls = directives.map(({ name, args }) => {
        const presenter = named.get(name);
        if (!presenter) throw new Error(`there is no presenter "${name}"; there are ${[...named.keys()].join(', ')}`);
        return { presenter, args };
      });
      request.explain?.(
        `presents with ${directives.map(({ name }) => name).join(', ') || 'the presenter of its suffix'}`,
      );

      // An earlier step may have compressed the body; this one starts again from the file.
      const stale = { 'content-encoding': undefined, 'content-length': undefined, 'last-modified': undefined };
      const page: Presentation = { file, body, headers: { ...response.headers, ...stale } };
      const { personal } = request;
      request.personal = false;
      try {
        for (const { presenter, args } of [...own.map((one) => ({ presenter: one, args: [] })), ...calls]) {
          const refusal = await presenter(page, args, request);
          if (refusal) return refusal;
        }
        return found(finish(page, response.status, request.personal));
      } finally {
        request.personal ||= personal;
      }
    }

    return {
      filter(request, response) {
        const file = response.source;
        if (!file) return next();
        const own = bySuffix.filter(([suffix]) => file.path.endsWith(suffix)).map(([, presenter]) => presenter);
        return andThen(file.bytes ?? buffer(file.stream(0, MARK_BYTES)), (start) => {
          if (own.length === 0 && !hasDirectives(start)) return next();
          return run(request, response, file, own).catch((error: unknown) => {
            if (error instanceof Error) error.message = `${file.path}: ${error.message}`;
            throw error;
          });
        });
      },
    };
  },
});

function finish({ headers, body, lifetime }: Presentation, status: number, personal: boolean): Reply {
  if (headers.etag) headers.etag = `"${createHash('sha256').update(body).digest('base64url').slice(0, 16)}"`;
  // Whatever `cache` said, other caches must not share a page that depends on who asks.
  if (personal) headers['cache-control'] = ['private', headers['cache-control'] ?? []].flat().join(', ');
  return { status, headers, body, lifetime };
}

export default defineExtension({
  name: 'presentmod',
  description: 'carries out the first line of files that start with !>',
  tags: { present },
  provides: { presenters: { hide, 'allow-ips': allowIps, download, nonce, cache } },
});
