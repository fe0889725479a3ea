import {
  type Answer,
  type Context,
  defineExtension,
  defineTag,
  type Element,
  foundStop,
  next,
  type Pattern,
  type Request,
  type Step,
  stopAll,
  stopHost,
  stopSite,
  subResult,
} from 'ozoned';
import { clientcert } from './client-certificate.js';
import { CONDITIONS, type PathPatterns, readConditions } from './conditions.js';
import { allowForwardFor, allowForwardProto } from './forwarded.js';
import { warnOfIndexes, warnOfMistakes } from './mistaken-conditions.js';
import { iffound, ifnotfound } from './outcome.js';
import { protects, restricts } from './protection.js';

const ifTag = defineTag({
  description: 'Chooses steps by a condition. Holds one condition, a `<then>` and an optional `<else>`.',
  userSafe: true,
  children: {
    ...CONDITIONS,
    // biome-ignore lint/suspicious/noThenProperty: it is the element's name, and no function
    then: { description: 'The steps to run if the condition holds.', children: 'steps' },
    else: { description: 'The steps to run if the condition does not hold.', children: 'steps' },
  },
  async create({ children }, context: Context) {
    const [test, first, second, extra] = children;
    const wellFormed = first?.name === 'then' && (!second || second.name === 'else') && !extra;
    if (!test || !first || !wellFormed) {
      const hint = 'Write <if>CONDITION<then>...</then><else>...</else></if>. Join conditions with <and> or <or>.';
      context.fail('<if> needs one condition, then <then>, then at most one <else>', { hint });
    }
    const body = ({ children: steps }: Element): readonly Element[] => steps;
    const [yes = [], no = []] = context.read(
      children.slice(1),
      Object.fromEntries(children.slice(1).map(({ name }) => [name, body])),
    );
    const whenTrue = subResult(await context.compile(yes));
    const whenFalse = no.length > 0 ? subResult(await context.compile(no)) : next();
    const patterns: PathPatterns = new Map();
    const [holds] = readConditions([test], context, patterns);
    const steers = (request: Request, matches?: (pattern: Pattern) => boolean): Answer =>
      holds?.(request, matches) ? whenTrue : whenFalse;
    const choose = (request: Request): Answer => steers(request);
    await warnOfMistakes(test, { yes: protects(yes), no: protects(no) }, patterns, context);
    await warnOfIndexes(test, yes, patterns, context);
    const testsPaths = patterns.size > 0 ? [...patterns.values()] : undefined;
    const pattern = /^(forbidden|notfound|drop)$/.test(yes[0]?.name ?? '') ? patterns.get(test.position) : undefined;
    return {
      traits: {
        protects: restricts(test) ? 'requests' : undefined,
        steers,
        testsPaths,
        discards: pattern && { pattern },
      },
      handle: choose,
      filter: choose,
    };
  },
});

const fixed = (description: string, step: Step) =>
  defineTag({ description, userSafe: true, children: {}, create: () => step });

const REFUSES_ALL: Step['traits'] = { protects: 'requests', discards: {} };

/** Refuses even a request that has a response. */
const refusing = (status: number) =>
  fixed(`Answers ${status}, even if an earlier step has made a response.`, {
    traits: REFUSES_ALL,
    handle: () => stopAll(status),
    filter: () => stopAll(status),
  });

const CLOSE: Answer = { kind: 'close' };

/** Not for users' files: a proxy in front would take the whole server for broken. */
const drop = defineTag({
  yields: true,
  description: "Closes the connection without a response. Over HTTP/2, it resets the request's stream.",
  children: {},
  create: () => ({ traits: REFUSES_ALL, handle: () => CLOSE, filter: () => CLOSE }),
});

/** Sends the response, if there is one. */
const stopping = (what: string, answer: Answer) =>
  fixed(`Leaves ${what} with status 404. If there is a response, sends it at once.`, {
    traits: { steers: () => answer },
    handle: () => answer,
    filter: (_, response) => foundStop(response),
  });

export default defineExtension({
  name: 'accesscontrol',
  description: 'chooses steps by conditions, and refuses requests',
  tags: {
    if: ifTag,
    iffound,
    ifnotfound,
    forbidden: refusing(403),
    notfound: refusing(404),
    drop,
    nextsite: stopping('the innermost site', stopSite(404)),
    nexthost: stopping('the host, for the next matching one,', stopHost(404)),
    stop: stopping('all hosts', stopAll(404)),
    clientcert,
    'allow-forward-for': allowForwardFor,
    'allow-forward-proto': allowForwardProto,
  },
});
