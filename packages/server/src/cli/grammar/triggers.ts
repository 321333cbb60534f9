import type { Command } from 'commander';
import { clientCommand, examples, visitorCommand } from './shared.js';

const load = (): Promise<typeof import('../commands/triggers.js')> =>
  import('../commands/triggers.js');

const FILE_HELP = `
The file is a JavaScript module, which this command runs:
  export const maps = ['issues', 'activity'];
  export default ({ key, before, after }, { issues, activity }) => { ... };`;

export function addTriggerCommands(program: Command): void {
  clientCommand(program, 'triggers <map>', 'list the triggers of a map')
    .addHelpText('after', examples('triggers issues'))
    .action(async (map, options) => (await load()).list(map, options));

  visitorCommand(
    program,
    'set-trigger <map> <name> <file>',
    'store a trigger, in place of any of that name',
  )
    .addHelpText('after', `${FILE_HELP}\n${examples('set-trigger issues audit audit.mjs')}`)
    .action(async (map, name, file, options) => (await load()).set(map, name, file, options));

  clientCommand(program, 'drop-trigger <map> <name>', 'remove a trigger, if it is there')
    .addHelpText('after', examples('drop-trigger issues audit'))
    .action(async (map, name, options) => (await load()).drop(map, name, options));
}
