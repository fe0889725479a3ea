import { defineExtension } from 'ozoned';
import { LOGIN_TAGS } from './login.js';
import { APP_TAGS } from './user-app.js';
import { userconf } from './userconf.js';
import { userdirs } from './userdirs.js';

export default defineExtension({
  name: 'userconf',
  description: 'lets Unix users publish their own sites and write their rules',
  tags: { userdirs, userconf, ...LOGIN_TAGS, ...APP_TAGS },
});
