// These need no process, so every spelling can be tried.
import { assertEquals } from "@std/assert";
import { servedName } from "../../src/cli/get/names.ts";

const url = new URL("http://127.0.0.1:1/typed");

function assertNames(rows) {
  for (const [header, name] of rows) {
    const headers = new Headers({ "content-disposition": header });
    assertEquals(servedName(url, { url: url.href, headers }), name, header);
  }
}

Deno.test("an escaped filename is decoded once, and is still safe", () =>
  assertNames([
    ['attachment; filename="%E8%A1%A8%201.pdf"', "表 1.pdf"],
    ["inline; filename=%e8%a1%a8.pdf", "表.pdf"],
    ['form-data; filename="a%2520b%22.txt"', "a%20b_.txt"],
    ['attachment; filename="100% %C3%A9.txt"', "100% é.txt"],
    ['attachment; filename="..%2F..%5Cup.txt"', "up.txt"],
    ['attachment; filename="%2Ebashrc"', "bashrc"],
    ['attachment; filename="%2E%2E"', "typed"],
    ['attachment; filename="a%00%0A%1B%E2%80%AE.txt"', "a____.txt"],
  ]));

Deno.test("a percent sign that escapes nothing stays", () =>
  assertNames([
    ['attachment; filename="100%.txt"', "100%.txt"],
    ['attachment; filename="50%defect.txt"', "50%defect.txt"],
    ['attachment; filename="c++%.txt"', "c++%.txt"],
    ['attachment; filename="\xc3\xa9%20.txt"', "é%20.txt"],
    ["attachment; filename*=UTF-8''a%2520b", "a%20b"],
    ["attachment; filename=a%20b; filename*=UTF-8''a%2520b", "a%20b"],
    ['attachment; filename="=?utf-8?Q?a%20b?="', "a%20b"],
  ]));

Deno.test("a filename counts without a type, or without its semicolon", () =>
  assertNames([
    ["filename=maps.7z", "maps.7z"],
    ['FileName = "a; b.7z"; size=3', "a; b.7z"],
    ["filename*=UTF-8''%E8%A1%A8.7z", "表.7z"],
    ["filename=old.7z; filename*=UTF-8''new.7z", "new.7z"],
    ["size=3; filename=%E8%A1%A8.7z", "表.7z"],
    ["; filename=maps.7z", "maps.7z"],
    ["attachment filename=maps.7z", "maps.7z"],
    ["attachment, filename=maps.7z", "maps.7z"],
    ["attachment", "typed"],
    ["xfilename=maps.7z", "typed"],
  ]));
