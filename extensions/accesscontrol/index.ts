import {
  type Answer,
  type Context,
  defineExtension,
  defineTag,
  type Element,
  foundStop,
  next,
  type Request,
  type Step,
  stopAll,
  stopHost,
  stopSite,
  subResult,
} from 'ozoned';
import { guardOtherReadings } from 'ozoned/toolkit';
import { clientcert } from './client-certificate.js';
import { CONDITIONS, readConditions } from './conditions.js';
import { allowForwardFor, allowForwardProto } from './forwarded.js';
import { warnOfMistakes } from './mistaken-conditions.js';
import { negates, protects, refuses, restricts } from './protection.js';

const ifTag = defineTag({
  description: 'Chooses steps by a condition. It holds one condition, a then, and optionally an else.',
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
    const [holds] = readConditions([test], context);
    const [guardsYes, guardsNo] = [refuses(yes), refuses(no)];
    const hasElse = no.length > 0;
    function choose(request: Request): Answer {
      const outcome = holds?.(request);
      // A path that is admitted by name may hold `%2F`, as in `projects/[^/]+`. It may not escape a test by one.
      const isAdmitted = outcome && !guardsNo && !negates(test as Element);
      guardOtherReadings(request, (subPath) => {
        if (isAdmitted && subPath === request.subPath.replaceAll('%2F', '/')) return false;
        return (outcome === true || hasElse || guardsYes) && holds?.(request.with({ subPath })) !== outcome;
      });
      return outcome ? whenTrue : whenFalse;
    }
    await warnOfMistakes(test, { yes: protects(yes), no: protects(no) }, context);
    return { traits: { protects: restricts(test) ? 'requests' : undefined }, handle: choose, filter: choose };
  },
});

const iffound = defineTag({
  description: 'Runs its steps if an earlier step has made a response.',
  userSafe: true,
  children: 'steps',
  async create({ children }, { compile }) {
    const answer = subResult(await compile(children));
    return { filter: () => answer };
  },
});

const ifnotfound = defineTag({
  description: 'Runs its steps if no earlier step has made a response.',
  userSafe: true,
  attributes: { code: { type: 'pattern', description: 'A pattern on the error status so far.' } },
  children: 'steps',
  async create({ attributes: { code }, children }, { compile }) {
    const answer = subResult(await compile(children));
    return {
      traits: { fallback: true },
      handle(request, status) {
        request.explain?.(`the status so far is ${status}`);
        return !code || code.test(String(status)) ? answer : next();
      },
    };
  },
});

const fixed = (description: string, step: Step) =>
  defineTag({ description, userSafe: true, children: {}, create: () => step });

/** Refuses even a request that has a response. */
const refusing = (status: number) =>
  fixed(`Answers ${status}, even if an earlier step has made a response.`, {
    traits: { protects: 'requests' },
    handle: () => stopAll(status),
    filter: () => stopAll(status),
  });

/** Sends the response, if there is one. */
const stopping = (what: string, answer: Answer) =>
  fixed(`Leaves ${what} with status 404. If there is a response, sends it at once.`, {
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
    nextsite: stopping('the site', stopSite(404)),
    nexthost: stopping('the host', stopHost(404)),
    stop: stopping('all hosts', stopAll(404)),
    clientcert,
    'allow-forward-for': allowForwardFor,
    'allow-forward-proto': allowForwardProto,
  },
});
