import { type Command, InvalidArgumentError, Option } from 'commander';
import { clientCommand, collect, examples, wholeNumber } from './shared.js';

function choice(flags: string, description: string, ...choices: string[]): Option {
  return new Option(flags, description).choices(choices);
}

function onlyPath(path: string, earlier: string | undefined): string {
  if (path === (earlier ?? path)) return path;
  throw new InvalidArgumentError('It can be given only once. Import each array by itself.');
}

export function addFileCommands(program: Command): void {
  program
    .command('inspect <file>')
    .description('show a serialized closure or a code file, and where each function would run')
    .option('--json', 'print JSON even on a terminal')
    .addHelpText(
      'after',
      examples('inspect rule.closure', 'inspect code.jsonl', 'inspect - --json < rule.closure'),
    )
    .action(async (path, options) =>
      (await import('../commands/inspect.js')).inspect(path, options),
    );

  program
    .command('check <folder>')
    .description("verify a stopped server's data folder, without changing it")
    .option('--save <file>', 'write a backup of all that is readable')
    .option('--force', 'replace the file if it exists')
    .option('--json', 'print JSON even on a terminal')
    .addHelpText(
      'after',
      examples('check sojourn-data', 'check sojourn-data --save rescued.backup'),
    )
    .action(async (folder, options) =>
      (await import('../commands/check.js')).check(folder, options),
    );

  clientCommand(program, 'import <map> <file>', 'load a JSON array, JSON Lines or CSV')
    .option(
      '--key <field>',
      "the field that holds each record's key; several are joined by /",
      collect,
    )
    .addOption(new Option('--key-by-row', "make each record's number its key").conflicts('key'))
    .option('--records <path>', 'the dotted path of the array in a JSON document', onlyPath)
    .addOption(
      choice('--on-missing <what>', 'if a record has no key', 'fail', 'skip').default('fail'),
    )
    .addOption(
      choice('--on-repeat <what>', 'if a key repeats', 'fail', 'first', 'last').default('fail'),
    )
    .addOption(
      new Option('--replace', "leave the map with the file's records and no others").conflicts(
        'merge',
      ),
    )
    .option('--merge', 'write over the keys that the map has already, and keep the others')
    .option('--round', 'take numbers with more digits than a double holds, and round them')
    .option('--dry-run', 'check the file and print its entries, with no server')
    .addOption(choice('--format <format>', 'in place of detecting it', 'csv', 'json', 'jsonl'))
    .option('--encoding <name>', 'of a file that is not in UTF-8, such as windows-1252')
    .optionsGroup('For CSV:')
    .option('--infer-types', 'convert each column of numbers, booleans or ISO dates (the default)')
    .option('--no-infer-types', 'keep the cells as text')
    .option(
      '--type <column=type>',
      'number, bigint, boolean, date, json or text (repeatable)',
      collect,
    )
    .addOption(choice('--decimal <mark>', 'the decimal mark of number columns', '.', ','))
    .option('--delimiter <character>', 'in place of detecting it; tab for a tab')
    .option('--header-line <n>', 'in place of detecting it', wholeNumber)
    .addHelpText(
      'after',
      examples(
        'import users users.jsonl --key id',
        'import towns towns.csv --key zip --type population=number --dry-run',
        'import prices stocks.csv --key symbol --key date --merge',
        'import quakes quakes.json --records features --key-by-row',
        'import users - --key email --on-repeat last < users.json',
      ),
    )
    .action(async (map, path, options) =>
      (await import('../commands/import.js')).importFile(map, path, options),
    );

  clientCommand(program, 'export [file]', 'write a backup, to standard output if no file is named')
    .option('--map <name>', 'only this map (repeatable)', collect)
    .option('--force', 'replace the file if it exists')
    .addHelpText('after', examples('export all.backup', 'export --map users | gzip > users.gz'))
    .action(async (path = '-', options) =>
      (await import('../commands/export.js')).exportMaps(path, options),
    );

  clientCommand(program, 'restore <file>', 'check a backup, then load it into empty maps')
    .option('--map <name>', 'only this map (repeatable)', collect)
    .addOption(new Option('--replace', 'first clear each map that it holds').conflicts('merge'))
    .option('--merge', 'write over the keys that it holds, and keep the others')
    .option('--dry-run', 'check the backup, list its maps, and ask the server, if there is one')
    .addHelpText(
      'after',
      examples(
        'restore all.backup',
        'restore all.backup --map users --replace',
        'export --url ws://old:7420 | sojourn restore - --url ws://new:7420',
      ),
    )
    .action(async (path, options) =>
      (await import('../commands/restore.js')).restore(path, options),
    );
}
