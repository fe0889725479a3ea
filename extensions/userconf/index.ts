import {
  type Answer,
  type Awaitable,
  andThen,
  defineExtension,
  defineTag,
  lookUpFile,
  type Match,
  next,
  type Request,
  stopAll,
} from 'ozoned';
import { substitution, type UserPlaces, userPlaces } from './places.js';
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
    const { regexp } = attributes;
    const files = new UserFiles(context);
    const placesOf = userPlaces(attributes);
    const subPathOf = substitution(attributes.url.source);

    function enter(request: Request, match: Match, places: UserPlaces): Awaitable<Answer> {
      const { file } = places;
      return andThen(lookUpFile(request, file), (lookup) => {
        if (lookup.kind === 'missing') {
          request.explain?.(`there is no ${file.path}`);
          return next();
        }
        return andThen(files.chainFor(lookup, places), (chain): Answer => {
          if (typeof chain === 'string') {
            // The file may hold the site's password rule, so no later step may serve the site without it.
            request.explain?.(chain);
            return stopAll(500, { reason: "this site's configuration file is faulty" });
          }
          request.explain?.(`follows ${file.path}`);
          return { kind: 'sub-result', chain, request: request.with({ subPath: subPathOf(match) }) };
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
        return andThen(placesOf(match, request.sitePath), (places) => {
          if (places) return enter(request, match, places);
          request.explain?.('there is no such user');
          return next();
        });
      },
    };
  },
});

export default defineExtension({
  name: 'userconf',
  description: 'lets Unix users write the rules of their own sites',
  tags: { userconf },
});
