import { assertEquals } from "@std/assert";
import fc from "fast-check";
import { build, trees, typed } from "../support/message.js";
import { fromLatin1, latin1 } from "../support/multipart.js";
import { succeed } from "../support/process.js";

// Reads `[type, body, tree]` lists. For each, prints the tree that it finds in
// our body, and its own `type, body` for the tree.
const PERL = `
  use strict; use JSON::PP; use HTTP::Request; use HTTP::Response;
  sub bytes { my $text = shift; utf8::downgrade($text); $text }
  sub shape {
    my $m = shift; my @parts = $m->parts;
    my @line = $m->isa("HTTP::Request") ? ($m->method, "" . $m->uri)
      : $m->isa("HTTP::Response") ? ("" . $m->code) : ();
    [\\@line, scalar $m->content_type, scalar $m->header("x-note"),
      @parts ? [map { shape($_) } @parts] : $m->content];
  }
  sub build {
    my $tree = shift; my ($line, $content) = @$tree{"line", "content"};
    my $headers = [map { bytes($_) } %{$tree->{headers}}];
    my $m = !$line ? HTTP::Message->new($headers)
      : $line->{url} ? HTTP::Request->new(@$line{"method", "url"}, $headers)
      : HTTP::Response->new($line->{status}, undef, $headers);
    ref $content ? $m->parts([map { build($_) } @$content]) : $m->content(bytes($content));
    $m->content; $m;
  }
  my $json = JSON::PP->new->ascii; local $/; binmode STDIN, ":utf8";
  print $json->encode([map {
    my ($type, $body, $tree) = @$_; my $own = build($tree);
    [shape(HTTP::Message->new(["Content-Type" => $type], bytes($body))),
      scalar $own->header("content-type"), $own->content];
  } @{$json->decode(<STDIN>)}]);`;

function shape(message) {
  const parts = message.parts().map(shape);
  return [
    [message.method, message.url, message.status].filter(Boolean).map(String),
    message.headers.get("content-type").split(";")[0],
    message.headers.get("x-note"),
    parts.length > 0 ? parts : fromLatin1(message.body),
  ];
}

/** Perl knows no application/http, and trims some line ends around bodies. */
function forPerl({ headers, content, line }) {
  const type = headers["content-type"].replace("application/", "message/");
  return {
    line,
    headers: { ...headers, "content-type": type },
    content: Array.isArray(content) ? content.map(forPerl) : `<${content}>`,
  };
}

Deno.test("Perl's HTTP::Message and ours read each other's trees", async () => {
  const samples = fc.sample(trees, { seed: 5, numRuns: 300 }).map(forPerl);
  const ours = samples.map(build);
  const input = JSON.stringify(ours.map((message, index) => [
    message.headers.get("content-type"),
    fromLatin1(message.body),
    samples[index],
  ]));
  const { stdout } = await succeed("/usr/bin/perl", ["-e", PERL], { input });
  const answers = JSON.parse(stdout);
  assertEquals(answers.length, samples.length);
  for (const [index, [read, type, body]] of answers.entries()) {
    const expected = shape(ours[index]).with(2, null);
    assertEquals(read, expected, "Perl reads ours");
    assertEquals(shape(typed(type, latin1(body))), expected, "we read Perl's");
  }
});

// Reads a list of mails. For each, prints its leaves and whether it has defects.
const PYTHON = `
import email, json, sys
def read(text):
    parts = list(email.message_from_bytes(text.encode("latin1")).walk())
    leaves = [part.get_payload(decode=True).decode("latin1")
        for part in parts if not part.is_multipart()]
    return [leaves, any(part.defects for part in parts)]
json.dump([read(text) for text in json.load(sys.stdin)], sys.stdout)`;

const MAIL = `Content-Type: multipart/mixed; boundary=outer

--outer
Content-Type: multipart/alternative; boundary=inner

--inner
Content-Type: text/plain

plain text
--inner
Content-Type: text/html

<p>some html
--inner--
--outer
Content-Type: multipart/digest; boundary=digest

--digest

From a@b Fri Dec 18 10:00:00 2026
Subject: listed

a listed mail
--digest--
--outer
Content-Type: application/pdf

the attachment
--outer--
`;

/** The mail, less up to two closing delimiters or blank lines after a header. */
function damagedMails() {
  const lines = MAIL.split("\n");
  const spots = [...lines.keys()].filter((at) =>
    lines[at].endsWith("--") ||
    (lines[at] === "" && /^[\w-]+:/.test(lines[at - 1]))
  );
  const mails = spots.flatMap((first, index) =>
    spots.slice(index).map((second) =>
      lines.filter((_, at) => at !== first && at !== second).join("\n")
    )
  );
  const cuts = ["ain text", "me html", "sted mail", "tachment"]
    .map((rest) => MAIL.slice(0, MAIL.indexOf(rest)));
  return [MAIL, ...mails, ...cuts]
    .flatMap((mail) => [mail, mail.replaceAll("\n", "\r\n")]);
}

Deno.test("Python's email and onDefect find the same in damaged mail", async () => {
  const mails = damagedMails();
  const input = JSON.stringify(mails);
  const { stdout } = await succeed("/usr/bin/python3", ["-c", PYTHON], {
    input,
  });
  const answers = JSON.parse(stdout);
  assertEquals(answers.length, mails.length);
  // Python takes a last line end for that of the delimiter that never came.
  const trimmed = (text) => text.replace(/\r?\n$/, "");
  for (const [index, [expected, hasDefects]] of answers.entries()) {
    let defects = 0;
    const top = typed("message/rfc822", mails[index], {
      onDefect: () => defects++,
    });
    const leaves = [...top.walk()].filter((part) => part.parts().length === 0);
    assertEquals(
      leaves.map((part) => trimmed(part.text())),
      expected.map(trimmed),
      mails[index],
    );
    assertEquals(defects > 0, hasDefects, mails[index]);
  }
});
