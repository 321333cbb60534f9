import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { read } from './import-support.js';

const RECORDS = [
  { id: '00501', name: 'Zoë, “Z”', note: '5 €\nor so' },
  { id: '12345678901234567890', name: 'say "hi"', note: '' },
];
const CSV = 'id,name,note\n00501,"Zoë, “Z”","5 €\nor so"\n12345678901234567890,"say ""hi""",\n';
const LINES = RECORDS.map((record) => `${JSON.stringify(record)}\n`).join('');
const ARRAY = JSON.stringify(RECORDS, null, 2);

const latin1 = (text: string) => Buffer.from(text, 'latin1');
const utf16 = (text: string) => Buffer.from(text, 'utf16le');
const windows1252 = (text: string) =>
  latin1(text.replace('€', '\x80').replace('“', '\x93').replace('”', '\x94'));
const delimited = (mark: string) => CSV.replace(/,(?! )/g, mark);

describe.each([
  ['CSV', CSV],
  ['JSON Lines', LINES],
  ['a JSON array', ARRAY],
])('%s', (_, clean) => {
  test.each<[string, (text: string) => string | Uint8Array]>([
    ['as it is', (text) => text],
    ['with a byte-order mark', (text) => `\ufeff${text}`],
    ['in UTF-16', (text) => utf16(`\ufeff${text}`)],
    ['in big-endian UTF-16', (text) => utf16(`\ufeff${text}`).swap16()],
    ['with CRLF', (text) => text.replaceAll('\n', '\r\n')],
    ['with CR', (text) => text.replaceAll('\n', '\r')],
    ['between blank lines', (text) => `\n \n${text}\n\n`],
    ['with no last line break', (text) => text.trimEnd()],
    ['with the end mark of DOS', (text) => `${text}\x1a`],
  ])('%s', async (_, change) => {
    expect((await read(change(clean))).fields).toEqual(RECORDS);
  });

  test.each([
    ['utf-16le', utf16],
    ['windows-1252', windows1252],
  ])('in %s with no mark, only once that is named', async (encoding, change) => {
    await expect(read(change(clean))).rejects.toThrow('--encoding');
    expect((await read(change(clean), { encoding })).fields).toEqual(RECORDS);
  });
});

test.each([
  ['semicolons', delimited(';')],
  ['tabs', delimited('\t')],
  ['bars', delimited('|')],
  ['a space after each comma', delimited(', ')],
  ['a sep= line', `sep=:\n${delimited(':')}`],
  ['a title', `Report "Q1\nSaved on 1 May, 2024\n,,\n${CSV}`],
  ['a title that is the name of the key', `id\n\n${CSV}`],
  ['rows of empty cells', `${CSV},,\n , ,\n`],
  ['an empty last column', CSV.replace(/(?<!€)\n/g, ',\n')],
  ['comments and a trailing comma', `[ // a "{\n${LINES.replaceAll('\n', ', /* } **/')}]`],
  ['two files joined', LINES.replace('\n', '\n\ufeff')],
])('reads the same records with %s', async (_, content) => {
  expect((await read(content)).fields).toEqual(RECORDS);
});

test('says what it assumed, and counts lines as an editor does', async () => {
  const { lines, notes } = await read(`Title\n\n${CSV}`.replaceAll('\n', '\r\n'));
  expect(lines).toEqual([4, 6]);
  expect(notes).toEqual([expect.stringMatching(/line 3/)]);
});

test('takes the encoding and the header that it is given', async () => {
  const content = latin1('a,b\nid,name\n1,\xc8\xe2\xe0\xed\n');
  const { fields } = await read(content, { encoding: 'windows-1251', headerLine: 2 });
  expect(fields).toEqual([{ id: '1', name: 'Иван' }]);
});

test('keeps large whole numbers, and a field named __proto__', async () => {
  const [record] = (await read('{"id":12345678901234567890,"n":1e21,"__proto__":{"a":1}}')).fields;
  expect(Object.entries(record ?? {})).toEqual([
    ['id', 12345678901234567890n],
    ['n', 1e21],
    ['__proto__', { a: 1 }],
  ]);
});

test('converts only the columns that it is told to', async () => {
  const type = ['n=number', 'b=bigint', 'f=boolean', 'd=date', 'j=json'];
  const content = 'id;n;b;f;d;j;t\n1;-1,5;12345678901234567890;Yes;2024-02-29;[1];7\n2;;;;;;';
  const d = new Date('2024-02-29');
  expect((await read(content, { type, decimal: ',' })).fields).toEqual([
    { id: '1', n: -1.5, b: 12345678901234567890n, f: true, d, j: [1], t: '7' },
    { id: '2', n: null, b: null, f: null, d: null, j: null, t: '' },
  ]);
});

test.each<[string | Uint8Array, RegExp, object?]>([
  ['', /is empty/],
  ['no,name\n1,a', /line 1: no column is named "id".*"no", "name"/],
  ['id,a,a\n1,2,3', /line 1: two columns are named "a"/],
  ['id,a\n1,2\n3', /line 3: the row has 1 cell and the header has 2/],
  ['id,a\n1,"x\ny"\n2,3,4', /line 4: the row has 3 cells/],
  [',id\n0,1', /line 2: column 1 holds "0", but has no name/],
  ['id,a\n1,2\nid,a\n3,4', /line 3: the header is repeated/],
  ['id,a\n1,2\n2,"open\n3,4\n', /line 3: a quote is opened and never closed/],
  ['id,a\n1,"open\n2,"b"\n', /line 2: a quoted cell is not closed/],
  ['id,a\n1,"5" disk"\n', /line 2: a quoted cell is not closed/],
  ['id,a\n1, "b"\n', /line 2: a space comes before an opening quote/],
  ['word,kind\nid,noun\n', /line 1: this could be a row.*--header-line 2/],
  ['id,a;id\n1,2;3', /line 1: the delimiter could be "," or ";"/],
  [
    'id;n\n1;1.234',
    /line 2: "1.234" in the column "n" may be in thousands/,
    { type: ['n=number'] },
  ],
  ['id;n\n1;1,5', /line 2: .*--decimal/, { type: ['n=number'] }],
  ['id,n\n1,9007199254740993', /line 2: .*too large/, { type: ['n=number'] }],
  ['id,d\n1,01/02/2024', /line 2: .*is not a date/, { type: ['d=date'] }],
  ['id,d\n1,2023-02-30', /line 2: .*is not a date/, { type: ['d=date'] }],
  ['id,d\n1,2', /--type names the column "x"/, { type: ['x=date'] }],
  ['{"id":1}\n{"id":2,}}\n', /line 2: a record must be a JSON object/],
  ['{"id":1}\n{"id":2\n{"id":3}\n', /line 3: a comma .* starts on line 2/],
  ['{"id":1}\n{"id":"2}\n{"id":3}\n', /line 2: a string is not closed/],
  ['{"id":1,\n"id":2}', /line 2: "id" is given twice/],
  ['[{"id":1},\n{"id":2}', /line 2: the array of line 1 has no closing/],
  ['[{"id":1},\n7]', /line 2: a record must be a JSON object/],
  ['{"id":-Infinity}', /line 1: JSON has no -Infinity/],
  ['{"id":1e999}', /line 1: a number is out of range/],
  [`{"id":${'['.repeat(20_000)}}`, /line 1: the value is nested too deeply/],
  [latin1('id\n\xc3\xa9\n\xe9\n'), /line 3: the text is not valid UTF-8/],
  [latin1('id\n1\n\xc8\xe2\xe0\xed\n'), /line 3: .*not valid UTF-8.*--encoding/],
  [latin1('\xef\xbb\xbfid\n1\n\xe9\n'), /line 3: the text is not valid UTF-8/],
  [latin1('PK\x03\x04'), /is a spreadsheet/],
])('refuses broken or ambiguous file %#', async (content, message, options) => {
  await expect(read(content, options)).rejects.toThrow(message);
});

test.each([
  ['PAR1\x15\x04\x15\xc8\xe2\xe0\xed', /is a Parquet file. Export its rows as CSV or JSON/],
  ['ARROW1\0\0\xff\xff\xff\xff', /is an Arrow/],
  ['SQLite format 3\0\x10\0', /is an SQLite database/],
  ['\x1f\x8b\x08', /is compressed with gzip/],
  ['\x28\xb5\x2f\xfd', /is compressed with Zstandard/],
  [`${'a.csv'.padEnd(257, '\0')}ustar\0`, /is a tar archive/],
  ['\x01\x02\x81\x8d', /is binary/],
])('names binary file %#', async (content, message) => {
  await expect(read(latin1(content))).rejects.toThrow(message);
});

test('a first column may be named as a binary format starts', async () => {
  expect((await read('PAR1,id\nx,a')).fields).toEqual([{ PAR1: 'x', id: 'a' }]);
});

test.each([',', ', ', '::'])('reads a quote inside an unquoted cell, between %j', async (mark) => {
  const content = 'id,lat,size\na,37.8"N,5"\nb,"""q"" x",1""2\n'.replaceAll(',', mark);
  expect((await read(content, { delimiter: mark.trim() })).fields).toEqual([
    { id: 'a', lat: '37.8"N', size: '5"' },
    { id: 'b', lat: '"q" x', size: '1""2' },
  ]);
});

test('any text survives, wherever the end of a chunk falls', async () => {
  const text = fc.string({ unit: fc.constantFrom(...'a ,;"\\/*{}[]\né€😀'), maxLength: 12 });
  const cases = fc.tuple(fc.array(text, { minLength: 4 }), fc.integer({ min: 0, max: 80 }));
  await fc.assert(
    fc.asyncProperty(cases, async ([texts, shift]) => {
      const values = ['x'.repeat(2 ** 16 - shift), ...texts];
      const records = values.map((value, at) => ({ id: String(at), value }));
      const rows = records.map(({ id, value }) => `${id},"${value.replaceAll('"', '""')}"`);
      const csv = ['id,value', ...rows].join('\n').replaceAll('\n', '\r\n');
      expect((await read(csv)).fields).toEqual(records);
      expect((await read(JSON.stringify(records))).fields).toEqual(records);
    }),
    { seed: 1, numRuns: 40 },
  );
});
