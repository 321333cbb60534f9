import { type Command, Option } from 'commander';
import { collect, examples } from './shared.js';

const FLAGS: [flags: string, description: string, isRepeatable?: true][] = [
  ['--host <host>', 'the address to bind; 127.0.0.1 by default'],
  ['--port <port>', '7420 by default; 0 picks a free one'],
  ['--store <store>', 'a folder, memory, or a Redis URL; ./sojourn-data by default'],
  ['--redis-prefix <prefix>', 'what every Redis key starts with'],
  ['--colocate <prefix>', 'on Redis Cluster, keep these maps in one slot (repeatable)', true],
  ['--config <file>', 'a JSON file of settings'],
  ['--token <token>', 'a token with full access (repeatable)', true],
  ['--jwt-secret <secret>', 'sign users in by JWTs with this shared secret'],
  ['--jwks-url <url>', "sign users in by JWTs with this provider's keys"],
  ['--jwt-issuer <issuer>', 'what the claim iss must be (repeatable)', true],
  ['--jwt-audience <audience>', 'what the claim aud must hold (repeatable)', true],
  ['--jwt-claim <name=value>', 'a claim that each token must have (repeatable)', true],
  ['--any-code', 'let signed-in users send functions that need the sandbox'],
  ['--rules <file>', 'a module whose default export is the rules for signed-in users'],
  ['--allow-anonymous', 'bind beyond loopback with no token'],
  ['--allow-plaintext', 'bind beyond loopback with no TLS, as behind a proxy that ends TLS'],
  ['--allow-origin <origin>', 'let pages from this origin connect (repeatable)', true],
  ['--tls-cert <file>', 'a PEM certificate chain'],
  ['--tls-key <file>', 'its PEM private key'],
  ['--record-code <file>', 'list all code that is sent here'],
  ['--allow-code <file>', 'run only the code listed here'],
  ['--library <name[=module]>', 'a package or a file that visitors may capture (repeatable)', true],
  ['--no-interpreter', 'run every function in the sandbox'],
  ['--confine <mode>', 'confine the sandbox with bubblewrap: auto (the default), require or off'],
  ['--log-level <level>', 'info by default'],
  ['--log-format <format>', 'json or pretty'],
  ['--slow-visitor-ms <ms>', 'log visitors that take longer'],
  ['--limit <name=value>', 'set a limit, such as callMs=2s (repeatable)', true],
];

export function addServeCommand(program: Command): void {
  const command = program.command('serve').description('run a server');
  for (const [flags, description, isRepeatable] of FLAGS) {
    const option = new Option(flags, description);
    // Unless it is given, commander makes a negated flag true, which would win over its variable.
    if (option.negate) option.default(undefined);
    command.addOption(isRepeatable ? option.argParser(collect) : option);
  }
  command
    .addHelpText(
      'after',
      '\nEach flag has a variable, such as SOJOURN_LOG_LEVEL for --log-level. A flag wins over its' +
        '\nvariable, and both win over the config file.',
    )
    .addHelpText(
      'after',
      examples(
        'serve',
        'serve --port 0 --store memory',
        'serve --store redis://127.0.0.1:6379 --limit valueBytes=16MiB',
        'serve --jwt-secret "$SECRET" --rules rules.js',
        'serve --library date-fns --library shop=./shared/shop.ts',
        'serve --config sojourn.json',
      ),
    )
    .action(async (flags) => (await import('../serve/serve.js')).serve(flags));
}
