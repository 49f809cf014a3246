"""How much does each optimizer's score depend on its learning rate?"""
