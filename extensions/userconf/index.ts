import { dirname } from 'node:path';
import {
  type Answer,
  type Awaitable,
  andThen,
  defineExtension,
  defineTag,
  lookUpFile,
  type Match,
  next,
  type Place,
  type Request,
  stopAll,
} from 'ozoned';
import { UserFiles } from './user-files.js';

const userconf = defineTag({
  attributes: {
    regexp: { type: 'pattern', required: true },
    conf: { type: 'file-template', required: true },
    prefix: { type: 'text-template', required: true },
    url: { type: 'text-template', required: true },
    localpath: { type: 'file-template', required: true },
  },
  create({ attributes }, context) {
    const { regexp, conf, localpath } = attributes;
    const files = new UserFiles(context);

    function enter(request: Request, match: Match, file: Place, local: Place): Awaitable<Answer> {
      const prefix = substitute(attributes.prefix.source, match).replace(/^\/|\/$/g, '');
      const subPath = substitute(attributes.url.source, match).replace(/^\//, '');
      const localPath = local.path.replace(/(?<=.)\/$/, '');
      const base = ownersFolder(local, file);
      return andThen(lookUpFile(request, { path: file.path, base: ownersFolder(file, local) }), (lookup) => {
        if (lookup.kind === 'missing') {
          request.explain?.(`there is no ${file.path}`);
          return next();
        }
        const user = { file: file.path, prefix: request.sitePath + (prefix && `${prefix}/`), localPath, base };
        return andThen(files.chainFor(lookup, user), (chain): Answer => {
          if (typeof chain === 'string') {
            // The file may hold the site's password rule, so no later step may serve the site without it.
            request.explain?.(chain);
            return stopAll(500, { reason: "this site's configuration file is faulty" });
          }
          request.explain?.(`follows ${file.path}`);
          return { kind: 'sub-result', chain, request: request.with({ subPath }) };
        });
      });
    }

    return {
      handle(request) {
        const match = regexp.match(request.subPath);
        if (!match) {
          request.explain?.(`"${request.subPath}" does not match ${regexp.source}`);
          return next();
        }
        return andThen(conf.expand(match), (file) =>
          andThen(file && localpath.expand(match), (local) => {
            if (file && local) return enter(request, match, file, local);
            request.explain?.('there is no such user');
            return next();
          }),
        );
      },
    };
  },
});

/** `prefix` and `url` are pieces of the normal path, like the text that the groups hold, so nothing needs escaping. */
function substitute(template: string, { groups }: Match): string {
  return template.replace(/\\(\d)/g, (_, group: string) => groups[Number(group)] ?? '');
}

/**
 * The folder below which the owner could plant links on the way to `place`. That is the deepest one that it shares
 * with `other`, usually the home, unless the template itself vouches for a deeper one.
 */
function ownersFolder(place: Place, other: Place): string {
  let shared = dirname(place.path);
  while (shared.length > place.base.length && !other.path.startsWith(`${shared}/`)) shared = dirname(shared);
  return shared;
}

export default defineExtension({
  name: 'userconf',
  description: 'lets Unix users write the rules of their own sites',
  tags: { userconf },
});
