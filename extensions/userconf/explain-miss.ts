import { lookUpFile, next, pathToFileName, type Step, type UserScope } from 'ozoned';
import { refuseUnreadRules } from './htaccess.js';
import { isScript } from './private-files.js';
import { canEnter, SEE_DOCTOR } from './refusals.js';

const REFUSED = next(403, { reason: `the server may not send this; ${SEE_DOCTOR}` });

/** The step after the user's folder. It gives a refusal its reason, and does not tell what a closed folder holds. */
export function explainMiss(user: UserScope): Step {
  return {
    async handle(request, status) {
      const path = `${user.localPath}/${pathToFileName(request.subPath) ?? ''}`;
      if (status === 403 && !(await canEnter(request, path.slice(0, path.lastIndexOf('/')), user.base))) return REFUSED;
      await refuseUnreadRules(request, path, user);
      if (status !== 403) return next();
      const { kind } = await lookUpFile(request, { path, base: user.base });
      if (isScript(request.settings, path)) request.explain?.('the source of a script is never sent');
      return kind === 'missing' && isScript(request.settings, path) ? next(404) : REFUSED;
    },
  };
}
