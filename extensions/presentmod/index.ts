import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { buffer } from 'node:stream/consumers';
import {
  type Answer,
  type Awaitable,
  andThen,
  type Context,
  defineExtension,
  defineTag,
  type LocalFile,
  lookUpFile,
  next,
  type Request,
  stopAll,
} from 'ozoned';
import { hasDirectives, MARK_BYTES } from './directives.js';
import { type Call, presentFile } from './presentation.js';
import { allowIps, cache, download, hide, nonce } from './presenters.js';
import { templatePresenter } from './templates.js';

const PRECOMPRESSED = /\.(gz|br)$/i;

const present = defineTag({
  description:
    'Carries out and removes the `!>` line at the top of a file that an earlier step found. Write it before `<deflate>`.',
  attributes: { templates: { description: 'The folder of templates for `tmpl`.' } },
  children: {},
  create({ attributes: { templates } }, context) {
    const tmpl = templatePresenter(templates === undefined ? undefined : readFolder(templates, context));
    const named = new Map([['tmpl', tmpl], ...context.provided('presenters')]);
    const bySuffix = Array.from(context.provided('filePresenters'), ([name, presenter]) => ({
      name,
      presenter,
      args: [],
    }));

    const callsFor = ({ path }: LocalFile): Call[] =>
      bySuffix.filter(({ name }) => path.toLowerCase().endsWith(name.toLowerCase()));

    const needsPresenting = (file: LocalFile): Awaitable<boolean> =>
      callsFor(file).length > 0 || andThen(file.bytes ?? buffer(file.stream(0, MARK_BYTES)), hasDirectives);

    /** `page.html.gz`, asked for by that name, would give the source of `page.html` away. */
    async function hideCompressedSource(request: Request, copy: LocalFile): Promise<Answer> {
      const path = copy.path.replace(PRECOMPRESSED, '');
      const original = await lookUpFile(request, { path, base: dirname(path) });
      if (original.kind !== 'file' || !(await needsPresenting(original.file))) return next();
      request.explain?.(`it is a compressed copy of the source of ${path}`);
      return stopAll(404);
    }

    return {
      filter(request, response) {
        const file = response.source;
        if (!file) {
          request.explain?.('the response is no local file');
          return next();
        }
        return andThen(needsPresenting(file), (yes) => {
          if (yes)
            return presentFile(request, response, file, { named, own: callsFor(file) }).catch(rethrowWithPath(file));
          request.explain?.('the file has no !> line');
          return PRECOMPRESSED.test(file.path) ? hideCompressedSource(request, file) : next();
        });
      },
    };
  },
});

/** Names the file in the log. An `HttpError` is an answer for the client, and keeps its status. */
const rethrowWithPath =
  ({ path }: LocalFile) =>
  (cause: unknown): never => {
    if (!(cause instanceof Error) || cause.name === 'HttpError') throw cause;
    throw Object.assign(new Error(`${path}: ${cause.message}`), { stack: cause.stack });
  };

function readFolder(text: string, context: Context): string {
  const blame = { attribute: 'templates' };
  if (text === '') context.fail('"templates" is empty', { ...blame, hint: 'Write "." for the working directory.' });
  const folder = resolve(text);
  if (!existsSync(`${folder}/`)) context.warn(`${folder} is not a folder that can be reached`, blame);
  return folder;
}

export default defineExtension({
  name: 'presentmod',
  description: 'carries out the first line of files that start with !>',
  tags: { present },
  provides: { presenters: { hide, 'allow-ips': allowIps, download, nonce, cache } },
});
