import base64
from html.parser import HTMLParser
from xml.etree import ElementTree


class Page(HTMLParser):
    """What a reader sees: the tags, the text, and the text within the figures."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.figures, self.addresses = set(), "", [], []
        self.feed(html)
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]
        if tag == "img":
            svg = base64.b64decode(dict(attributes)["src"].partition(",")[2])
            self.figures.append(" ".join(ElementTree.fromstring(svg).itertext()))

    def handle_data(self, data):
        self.text += data
