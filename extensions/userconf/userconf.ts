import { dirname } from 'node:path';
import {
  type Answer,
  type Awaitable,
  andThen,
  type Chain,
  defineTag,
  lookUpFile,
  type Match,
  next,
  type Request,
} from 'ozoned';
import { listUsers, warnOfLeadingSlash } from 'ozoned/toolkit';
import { auditFiles, namesIn } from './audit.js';
import { CLOSED, canEnter, skipAndHideHome } from './refusals.js';
import { UserFiles } from './user-files.js';
import { substitution, type UserPaths, userPaths } from './user-paths.js';

export const userconf = defineTag({
  description: "Runs a user's file and serves nothing itself, for layouts that `<userdirs>` does not cover.",
  attributes: {
    regexp: {
      type: 'pattern',
      required: true,
      description: 'A pattern on the path below the site, without the query.',
    },
    conf: { type: 'file-template', required: true, description: "A template for the name of the user's file." },
    prefix: { type: 'text-template', required: true, description: "A template for the path of the user's site." },
    url: {
      type: 'text-template',
      required: true,
      description: "A template for the rest of the path, which the user's steps see. The query is kept.",
    },
    localpath: {
      type: 'file-template',
      required: true,
      description: 'A template for the folder that the user may publish.',
    },
  },
  children: {},
  create({ attributes }, context) {
    const { regexp, conf } = attributes;
    warnOfLeadingSlash(regexp, context, { attribute: 'regexp' });
    const files = new UserFiles(context.logger, (bytes, { user }) => context.compileUserFile(bytes, user));
    const pathsOf = userPaths(attributes);
    const subPathOf = substitution(attributes.url.source);

    context.audit(async () => {
      const names = await accountNames(conf.source);
      const matchOf = (name: string): Match => ({ text: name, groups: Array(10).fill(name), starts: [] });
      return auditFiles(names, (name) => pathsOf(matchOf(name), context.sitePath), context);
    });

    function enter(request: Request, match: Match, paths: UserPaths): Awaitable<Answer> {
      const { file, user } = paths;
      const follow = (outcome: Chain | string | undefined): Answer => {
        request.explain?.(
          typeof outcome === 'string' ? outcome : `${outcome ? 'follows' : 'there is no'} ${file.path}`,
        );
        // The file may hold the site's password rule, so no later step may serve the site without it.
        if (typeof outcome === 'string') return CLOSED;
        if (!outcome) return next();
        return { kind: 'sub-result', chain: outcome, request: request.with({ subPath: subPathOf(match) }) };
      };
      return andThen(lookUpFile(request, file), (lookup) => {
        const home = dirname(file.path);
        const mayBeInaccessible = lookup.kind === 'refused' && user.localPath.startsWith(`${home}/`);
        return andThen(!mayBeInaccessible || canEnter(request, home), (open) =>
          open ? andThen(files.rulesFor(request, lookup, paths), follow) : skipAndHideHome(request, home),
        );
      });
    }

    return {
      handle(request) {
        const match = regexp.match(request.subPath);
        if (!match) {
          request.explain?.(`"${request.subPath}" does not match ${regexp.source}`);
          return next();
        }
        return andThen(pathsOf(match, request.sitePath), (paths) => {
          if (paths) return enter(request, match, paths);
          request.explain?.('there is no such user');
          return next();
        });
      },
    };
  },
});

/** The names that a `conf` template can stand for: all users for `$u(\1)`, or the entries of `DIR` for `DIR/\1/`. */
async function accountNames(template: string): Promise<string[]> {
  if (/^\$u\(\\\d\)/.test(template)) return listUsers();
  const [, folder] = /^([^\\]*\/)\\\d\//.exec(template) ?? [];
  return folder ? namesIn(folder) : [];
}
