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
import { listUsers } from 'ozoned/toolkit';
import { auditFiles, namesIn } from './audit.js';
import { substitution, type UserPlaces, userPlaces } from './places.js';
import { CLOSED, canEnter, passOnHidden } from './refusals.js';
import { UserFiles } from './user-files.js';

export const userconf = defineTag({
  attributes: {
    regexp: { type: 'pattern', required: true },
    conf: { type: 'file-template', required: true },
    prefix: { type: 'text-template', required: true },
    url: { type: 'text-template', required: true },
    localpath: { type: 'file-template', required: true },
  },
  create({ attributes }, context) {
    const { regexp, conf } = attributes;
    const files = new UserFiles(context.logger, (bytes, { user }) => context.compileUserFile(bytes, user));
    const placesOf = userPlaces(attributes);
    const subPathOf = substitution(attributes.url.source);

    context.audit(async () => {
      const [, folder] = /^([^\\]*\/)\\\d\//.exec(conf.source) ?? [];
      const names = /^\$u\(\\\d\)/.test(conf.source) ? await listUsers() : folder ? await namesIn(folder) : [];
      const matchOf = (name: string): Match => ({ text: name, groups: Array(10).fill(name), starts: [] });
      return auditFiles(names, (name) => placesOf(matchOf(name), context.sitePath), context);
    });

    function enter(request: Request, match: Match, places: UserPlaces): Awaitable<Answer> {
      const { file, user } = places;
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
        const mayBeShut = lookup.kind === 'refused' && user.localPath.startsWith(`${home}/`);
        return andThen(!mayBeShut || canEnter(request, home), (open) =>
          open ? andThen(files.rulesFor(request, lookup, places), follow) : passOnHidden(request, home),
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
        return andThen(placesOf(match, request.sitePath), (places) => {
          if (places) return enter(request, match, places);
          request.explain?.('there is no such user');
          return next();
        });
      },
    };
  },
});
